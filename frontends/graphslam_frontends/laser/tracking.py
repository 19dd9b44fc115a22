"""The robot's motion from scan to scan, by matching each to the last key frames."""

import math
from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.matching.closures import LEAST_POINTS, in_own_frame
from graphslam.matching.search import Window
from graphslam.matching.submaps import KeyFrame, Submap, sample
from graphslam.matching.surfaces import Fit
from graphslam_frontends.laser.sweeps import Sweeps
from graphslam_frontends.logs.readings import Scan

RECENT = 30  # key frames in the map that is tracked against
KEY_M, KEY_RAD = 0.3, 0.3
KEY_SHARE = 0.6  # a scan that fits less than this shows something new
SETBACK = 0.8  # a fit this much worse than the last ones is checked by a search
FLOOR = np.diag([0.005, 0.005, 0.001]) ** 2


@dataclass(frozen=True, eq=False)
class Step:
    """Where a scan was taken, from the last key frame."""

    motion: Floats
    covariance: Floats
    is_key: bool
    """Whether the scan is the next key frame."""
    offset: Floats
    """The robot at the scan's stamp, from the newest key frame, which may be this one."""


@dataclass(frozen=True, eq=False)
class _Forecast:
    motion: Floats
    sigma_m: float
    sigma_rad: float


class Tracker:
    def __init__(self) -> None:
        self.frames: list[KeyFrame] = []
        self.lost = 0
        """The count of scans that matched nothing."""
        self._submap: Submap | None = None
        self._pose: Floats = np.zeros(3)
        self._motion: Floats = np.zeros(3)
        self._covariance: Floats = np.zeros((3, 3))  # since the last key frame, on the local axes
        self._last: Scan | None = None
        self._sweeps = Sweeps()
        self._has_odometry, self._usual_share = False, 0.8

    def track(self, scan: Scan) -> Step:
        forecast = self._forecast(scan)
        guess = geometry.compose(self._pose, forecast.motion)
        noise = np.diag([forecast.sigma_m, forecast.sigma_m, forecast.sigma_rad]) ** 2
        prior = np.linalg.inv(self._covariance + noise)
        sweep = self._sweep_share(scan)
        outline = self._sweeps.outline(scan, sweep * forecast.motion)
        fit = self._match(outline, guess, prior, forecast)
        if sweep:
            outline, fit = self._straighten(scan, sweep, fit, guess, prior)
        self._motion = geometry.between(self._pose, fit.pose)
        self._pose, self._last = fit.pose, scan
        self._covariance = np.linalg.inv(prior + fit.information)

        motion = geometry.between(self.frames[-1].pose, fit.pose) if self.frames else fit.pose
        covariance = in_own_frame(fit.pose, self._covariance) + FLOOR
        at_stamp = -0.5 * sweep * self._motion
        if not self._is_key(motion, outline, fit):
            return Step(motion, covariance, False, geometry.compose(motion, at_stamp))
        self._keep(KeyFrame(fit.pose, outline, scan.origin))
        return Step(motion, covariance, True, at_stamp)

    def _is_key(self, motion: Floats, outline: Floats, fit: Fit) -> bool:
        far = max(math.hypot(motion[0], motion[1]) / KEY_M, abs(motion[2]) / KEY_RAD)
        news = len(outline) >= LEAST_POINTS and fit.share < KEY_SHARE
        return not self.frames or far >= 1 or (news and (far > 0.3 or self._submap is None))

    def _keep(self, frame: KeyFrame) -> None:
        self.frames.append(frame)
        self._covariance = np.zeros((3, 3))
        recent = self.frames[-RECENT:]
        enough = sum(len(frame.outline) for frame in recent) >= LEAST_POINTS
        self._submap = Submap(recent) if enough else None

    def _sweep_share(self, scan: Scan) -> float:
        """Return the share of the time since the last scan that this one took."""
        if not (self._last and scan.sweep_s):
            return 0.0
        return abs(scan.sweep_s) / max(scan.stamp_s - self._last.stamp_s, abs(scan.sweep_s))

    def _straighten(
        self, scan: Scan, sweep: float, fit: Fit, guess: Floats, prior: Floats
    ) -> tuple[Floats, Fit]:
        """Straighten the scan by the motion that was found, and fit it again."""
        swept = sweep * geometry.between(self._pose, fit.pose)
        outline = self._sweeps.outline(scan, swept)
        if self._submap is None or not fit.share:
            return outline, fit
        surface = self._submap.surface
        fit = surface.fit(outline, guess, prior, fit.pose)
        if self._sweeps.would_learn(swept):
            other = self._sweeps.outline(scan, swept, reverse=True)
            self._sweeps.learn(fit.share, surface.fit(other, guess, prior, fit.pose).share)
        return outline, fit

    def _forecast(self, scan: Scan) -> _Forecast:
        """Go by odometry, or else on as before. Odometry that has never moved is not connected."""
        if self._last and self._last.odometry is not None and scan.odometry is not None:
            motion = geometry.between(self._last.odometry, scan.odometry)
            self._has_odometry |= bool((self._last.odometry != scan.odometry).any())
            if self._has_odometry:
                travel_m, turn_rad = math.hypot(motion[0], motion[1]), abs(motion[2])
                sigma_m = 0.01 + 0.1 * travel_m + 0.05 * turn_rad
                return _Forecast(motion, sigma_m, 0.02 + 0.1 * travel_m + 0.2 * turn_rad)
        return _Forecast(self._motion * [1, 1, 0.7], 0.08, 0.15)

    def _match(self, outline: Floats, guess: Floats, prior: Floats, forecast: _Forecast) -> Fit:
        if self._submap is None or len(outline) < LEAST_POINTS // 2:
            return Fit(guess, np.zeros((3, 3)), 0.0)
        fit = self._submap.surface.fit(outline, guess, prior)
        if fit.share < SETBACK * self._usual_share and len(points := sample(outline)):
            window = Window(0.3 + 4 * forecast.sigma_m, 0.3 + 4 * forecast.sigma_rad)
            if place := self._submap.field.search(points, guess, window, 0.2, 1.0):
                other = self._submap.surface.fit(outline, guess, prior / 25, place.pose)
                fit = other if other.share > 1.1 * fit.share + 0.05 else fit
        self._usual_share += 0.3 * (fit.share - self._usual_share)
        self.lost += fit.share < 0.15
        return fit
