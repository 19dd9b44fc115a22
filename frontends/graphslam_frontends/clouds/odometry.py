"""ICP odometry: each cloud is matched to the last few key frames."""

from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.graph import Graph
from graphslam_frontends.clouds.consensus import global_guesses
from graphslam_frontends.clouds.icp import Match, align
from graphslam_frontends.clouds.key_frames import KeyFrames
from graphslam_frontends.clouds.motions import magnitudes, moved
from graphslam_frontends.clouds.surfaces import Surface, fitting_voxel
from graphslam_frontends.logs.readings import Cloud

LEAST_POINTS, FARTHEST_M = 50, 1e4
SUBMAP_FRAMES = 5
KEY_STEP_REACHES, KEY_TURN_RAD, KEY_AGREEMENT = 0.1, 0.35, 0.75
DOUBTFUL, LOST = 0.6, 0.25  # agreements, below which other guesses are tried, or none is believed
CLEARLY_BETTER = 0.15  # the agreement by which another guess must beat the prediction
# What is known of a step without a match: how far it may be off, in reaches, and in radians.
BLIND_SIGMAS = 0.5, 0.5
MOST_MISSED = 10  # clouds in a gap, over which the motion is continued


@dataclass(frozen=True, eq=False)
class _Sweep:
    stamp_s: float
    points: Floats
    surface: Surface
    match: Match
    """To the last key frame."""


class Odometry:
    """Fills a graph with a pose for each key frame, and a waypoint for each cloud."""

    def __init__(self, graph: Graph, key_frames: KeyFrames) -> None:
        self.sparse: list[float] = []
        """The stamps of the clouds that had too few points."""
        self.unmatched: list[float] = []
        """Of those that fitted nothing before them."""
        self.degenerate: list[float] = []
        """Of those that left some of the motion open."""
        self._graph, self._keys = graph, key_frames
        self._submap: Surface | None = None
        self._voxel_m = 0.1
        self._key_T_robot, self._step = geometry.identity(3), np.zeros(6)
        self._stamp_s, self._period_s = np.nan, np.nan
        self._pending: _Sweep | None = None  # the last cloud, which may yet become a key frame
        self._riders: list[tuple[float, Floats]] = []  # from that cloud on

    def add(self, cloud: Cloud) -> None:
        points = cloud.points[(np.abs(cloud.points) < FARTHEST_M).all(axis=1)]
        if len(points) >= LEAST_POINTS:
            self._voxel_m = fitting_voxel(points, self._voxel_m)
            surface = Surface.of(points, self._voxel_m)
            if len(surface.points) >= LEAST_POINTS // 2:
                self._track(cloud.stamp_s, points, surface)
                return
        self.sparse.append(cloud.stamp_s)
        self._move(cloud.stamp_s, self._prediction(cloud.stamp_s))

    def finish(self) -> None:
        """Make the last cloud a key frame too."""
        if self._pending:
            self._promote()
        self._settle_riders()

    def _track(self, stamp_s: float, points: Floats, surface: Surface) -> None:
        if self._submap is None:
            origin = Match(geometry.identity(3), np.zeros((6, 6)), 6, 1.0)
            self._pending = _Sweep(stamp_s, points, surface, origin)
            self._move(stamp_s, origin.target_T_source)
            self._promote()
            return
        match = self._match(stamp_s, points, surface)
        if match.agreement < LOST and self._pending:
            self._promote()  # the cloud before may overlap this one where the key frames do not
            match = self._match(stamp_s, points, surface)
        if match.agreement < LOST:
            self.unmatched.append(stamp_s)
            match = Match(self._prediction(stamp_s), np.zeros((6, 6)), 0, 0.0)
        elif match.observed < 6:
            self.degenerate.append(stamp_s)
        self._settle_riders()
        self._pending = _Sweep(stamp_s, points, surface, match)
        self._move(stamp_s, match.target_T_source)
        shift_m, turn_rad = magnitudes(match.target_T_source)
        far = shift_m > KEY_STEP_REACHES * surface.reach_m or turn_rad > KEY_TURN_RAD
        changed = (
            match.agreement < KEY_AGREEMENT
            and shift_m + turn_rad * surface.reach_m > surface.voxel_m
        )
        if match.observed and (far or changed):
            self._promote()

    def _match(self, stamp_s: float, points: Floats, surface: Surface) -> Match:
        assert self._submap
        predicted = align(surface, self._submap, self._prediction(stamp_s))
        if predicted.agreement >= DOUBTFUL and not np.isnan(self._period_s):
            return predicted
        key_points = self._keys.points(len(self._keys) - 1)
        guesses = [self._key_T_robot, *global_guesses(points, key_points, surface.voxel_m)]
        matches = (align(surface, self._submap, guess) for guess in guesses)
        rivals = [match for match in matches if match.observed >= predicted.observed]
        best = max(rivals, key=lambda match: match.agreement, default=predicted)
        margin = CLEARLY_BETTER * (predicted.agreement >= LOST)
        return best if best.agreement > predicted.agreement + margin else predicted

    def _prediction(self, stamp_s: float) -> Floats:
        """Return key_T_robot, had the robot kept its speed."""
        return moved(self._key_T_robot, self._step * self._periods_until(stamp_s))

    def _periods_until(self, stamp_s: float) -> int:
        """Stamps are often those of arrival, so only a gap of whole periods is believed."""
        periods = (stamp_s - self._stamp_s) / self._period_s if self._period_s > 0 else 1
        return round(periods) if 1 < periods < MOST_MISSED else 1

    def _move(self, stamp_s: float, key_T_robot: Floats) -> None:
        periods = self._periods_until(stamp_s)
        self._step = geometry.logarithm(geometry.between(self._key_T_robot, key_T_robot)) / periods
        self._period_s = (stamp_s - self._stamp_s) / periods
        self._stamp_s, self._key_T_robot = stamp_s, key_T_robot
        self._riders.append((stamp_s, key_T_robot))

    def _promote(self) -> None:
        """Make a key frame of the pending cloud."""
        assert self._pending
        sweep, self._pending, index = self._pending, None, len(self._keys)
        step = sweep.match.target_T_source
        self._keys.add(sweep.points, sweep.surface, step, lost=not sweep.match.observed)
        self._graph.add_poses(index, self._keys.poses[index], stamps=sweep.stamp_s)
        if index:
            sigmas = np.repeat(np.multiply(BLIND_SIGMAS, [sweep.surface.reach_m, 1]), 3)
            information = sweep.match.information + np.diag(sigmas**-2)
            self._graph.add_odometry(index - 1, index, step, information=information)
        self._riders = [(stamp, geometry.between(step, pose)) for stamp, pose in self._riders]
        self._key_T_robot = geometry.between(step, self._key_T_robot)
        self._submap = self._keys.submap(index, range(index + 1 - SUBMAP_FRAMES, index + 1))

    def _settle_riders(self) -> None:
        if self._riders and len(self._keys):
            stamps, offsets = zip(*self._riders, strict=True)
            self._graph.add_waypoints([len(self._keys) - 1] * len(stamps), stamps, offsets)
            self._riders = []
