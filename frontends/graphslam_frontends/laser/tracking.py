"""The robot's motion from scan to scan, by matching each to the last key frames."""

import math
from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.scans.closures import LEAST_POINTS, in_own_frame
from graphslam.scans.search import Window
from graphslam.scans.submaps import KeyFrame, Submap, sample
from graphslam.scans.surfaces import Fit, Surface
from graphslam_frontends.laser.sweeps import Sweeps
from graphslam_frontends.logs.readings import Scan

RECENT = 30  # key frames in the map that is tracked against
KEY_M, KEY_RAD = 0.3, 0.3
KEY_SHARE = 0.6  # a scan that fits less than this shows something new
SETBACK = 0.8  # a fit this much worse than the last ones is checked by a search
FAILURE = 0.45  # and one this much worse by a wide search, after which it counts as lost
ANYWHERE_NEAR = Window(2.0, math.pi)
REACH_M = 0.25  # how far a fit finds its way along a corridor
LEAP_M, FASTEST_MPS = 1.5, 10.0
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
        self._blind_m = 0.0  # how unsure the last motion is, where its scan could not tell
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
        fit, prior = self._match(outline, guess, prior, forecast)
        if sweep:
            outline, fit = self._straighten(scan, sweep, fit, guess, prior)
        self._motion = geometry.between(self._pose, fit.pose)
        self._pose, self._last = fit.pose, scan
        self._covariance = np.linalg.inv(prior + fit.information)
        self._blind_m = (forecast.sigma_m**-2 + _weakest(fit.information)[0]) ** -0.5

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
        self._submap = Submap(recent, frame) if enough else None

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
        """Go by odometry, or else on as before.

        Odometry that has never moved is not connected, and odometry that leaps was reset.
        """
        waited_s = max(scan.stamp_s - self._last.stamp_s, 0.0) if self._last else 0.0
        if self._last and self._last.odometry is not None and scan.odometry is not None:
            motion = geometry.between(self._last.odometry, scan.odometry)
            self._has_odometry |= bool((self._last.odometry != scan.odometry).any())
            travel_m, turn_rad = math.hypot(motion[0], motion[1]), abs(motion[2])
            if self._has_odometry and travel_m < min(LEAP_M + FASTEST_MPS * waited_s, 1e3):
                sigma_m = 0.01 + 0.1 * travel_m + 0.05 * turn_rad
                return _Forecast(motion, sigma_m, 0.02 + 0.1 * travel_m + 0.2 * turn_rad)
        change_m = max(0.06, 0.25 * waited_s, 0.3 * math.hypot(*self._motion[:2]))
        sigma_m = math.hypot(change_m, self._blind_m)
        return _Forecast(self._motion * [1, 1, 0.7], min(sigma_m, 0.5), 0.15)

    def _match(
        self, outline: Floats, guess: Floats, prior: Floats, forecast: _Forecast
    ) -> tuple[Fit, Floats]:
        """Return the fit, and the prior that still holds: a surprise discredits the forecast."""
        if self._submap is None or len(outline) < LEAST_POINTS // 2:
            return Fit(guess, np.zeros((3, 3)), 0.0), prior
        fit, points = _best_fit(self._submap.surface, outline, guess, prior, forecast.sigma_m), None
        near = Window(min(0.3 + 4 * forecast.sigma_m, 2), 0.3 + 4 * forecast.sigma_rad)
        searches = (near, SETBACK, 0.1), (ANYWHERE_NEAR, FAILURE, 0.25)
        for window, setback, margin in searches:
            if fit.share >= setback * self._usual_share:
                break
            points = sample(outline) if points is None else points
            place = len(points) and self._submap.field.search(points, guess, window, 0.2)
            if place:
                loose = np.diag(np.array([window.radius_m / 2] * 2 + [window.angle_rad]) ** -2)
                other = self._submap.surface.fit(outline, place.pose, loose)
                if other.share > fit.share + margin:
                    fit, prior = other, loose
        if fit.share < FAILURE * self._usual_share:
            self.lost += 1
            fit = Fit(fit.pose, fit.information * 0.01, fit.share)
        self._usual_share += 0.3 * (fit.share - self._usual_share)
        return fit, prior


def _best_fit(
    surface: Surface, outline: Floats, guess: Floats, prior: Floats, sigma_m: float
) -> Fit:
    """In a corridor most points fit anywhere, so a vague guess is tried at several places on it."""
    first = best = surface.fit(outline, guess, prior)
    along, lead = _weakest(first.information)[1], 0.02
    for step in range(1, min(int(2.5 * sigma_m / REACH_M), 3) + 1):
        for shift in step * REACH_M * along, -step * REACH_M * along:
            other = surface.fit(outline, guess + shift, prior, first.pose + shift)
            if other.share > first.share + lead:
                best, lead = other, other.share - first.share
    return best


def _weakest(information: Floats) -> tuple[float, Floats]:
    """Return the least information along any direction of travel, and that direction."""
    (xx, xy), (_, yy) = information[:2, :2].tolist()
    angle = math.atan2(2 * xy, xx - yy) / 2
    least = max((xx + yy) / 2 - math.hypot((xx - yy) / 2, xy), 0.0)
    return least, np.array([-math.sin(angle), math.cos(angle), 0.0])
