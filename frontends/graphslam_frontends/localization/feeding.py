"""Run a filter over a log."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.factors.graph import Graph
from graphslam.model.errors import InputError
from graphslam.model.sensing import Beams, Reading, Sightings, State
from graphslam_frontends.localization.localizer import Estimate, Localizer
from graphslam_frontends.logs import Recording, Scan
from graphslam_frontends.logs.stops import UNKNOWN, stops_of
from graphslam_frontends.models.motion import Drift

LONGEST_PAUSE_S = 10.0  # a longer one is taken as a jump of the clock
# Without odometry, a robot's motion is noise: m/√s and rad/√s that cover a slow indoor drive.
UNMEASURED = Drift((0, 0, 0), (0.25, 0.25, 0.3), (0, 0, 0))


class LogStep(NamedTuple):
    stamp_s: float
    motion: Floats
    covariance: Floats
    reading: Reading | None

    def feed(self, localizer: Localizer) -> Estimate:
        estimate = localizer.predict(self.motion, self.covariance)
        return localizer.update(self.reading) if self.reading else estimate


@dataclass(frozen=True, eq=False)
class Trail:
    """A row for each step."""

    stamps: Floats
    poses: Floats
    covariances: Floats
    states: list[State]

    @property
    def tracking(self) -> Mask:
        return np.array([state is State.TRACKING for state in self.states], bool)

    @property
    def losses(self) -> Ints:
        """The steps at which a fix was lost."""
        return np.flatnonzero(np.diff(self.tracking.astype(int)) < 0) + 1

    def with_waypoints(self, graph: Graph) -> "Trail":
        """Give the path along a graph's poses a row for each of its odometry readings instead."""
        if not len(waypoints := graph.waypoints):
            return self
        rows = graph.poses.rows(waypoints.poses)
        poses = geometry.compose(self.poses[rows], waypoints.offsets)
        states = [self.states[row] for row in rows.tolist()]
        return Trail(waypoints.stamps, poses, self.covariances[rows], states)


class Odometer:
    """Turns poses in the odometry frame into motions."""

    def __init__(self, drift: Drift) -> None:
        self._drift, self._stamp_s = drift, math.nan
        self._pose: Floats | None = None

    def step(self, stamp_s: float, odom_T_robot: Floats | None, reading: Reading | None) -> LogStep:
        elapsed = stamp_s - self._stamp_s
        dt_s = min(elapsed, LONGEST_PAUSE_S) if elapsed > 0 else 0.0
        motion: Floats = np.zeros(3)
        drift = UNMEASURED
        if odom_T_robot is not None and self._pose is not None:
            motion, drift = geometry.between(self._pose, odom_T_robot), self._drift
        self._stamp_s, self._pose = stamp_s, odom_T_robot
        return LogStep(stamp_s, motion, drift.covariance(motion, dt_s), reading)


def steps_of_recording(
    recording: Recording, add_odometry: Callable[[Iterable[Scan]], Iterable[Scan]] = iter
) -> Iterator[LogStep]:
    """Where odometry is missing, or never moves, the scans go through `add_odometry` first.

    Else they are turned to agree with it, if the laser's stated mounting proves wrong.
    """
    from graphslam.scans.mounting import mounting_warning, with_mounting_found  # has kernels

    if recording.dimension != 2:
        raise InputError(f"{recording.name} holds 3D clouds, and localisation takes planar scans")
    scans, odometer = cast(Iterable[Scan], recording), Odometer(Drift())
    poses = (tuple(scan.odometry) for scan in scans if scan.odometry is not None)
    first = next(poses, None)
    if any(pose != first for pose in poses):
        scans, turn_rad = with_mounting_found(scans)
        if turn_rad:
            recording.warnings.append(mounting_warning(turn_rad))
    else:
        scans = add_odometry(scans)
    for scan in scans:
        yield odometer.step(scan.stamp_s, scan.odometry, Beams(scan.points, scan.origin))


def steps_of_graph(graph: Graph, *, identities: bool = True) -> Iterator[LogStep]:
    """Yield one for each pose of a landmark log. A pose with no stamp has its id as its time."""
    ids, poses = graph.landmarks.ids.tolist(), graph.poses
    stamps = np.where(np.isnan(poses.stamps), poses.ids, poses.stamps).tolist()
    for stamp_s, stop in zip(stamps, stops_of(graph), strict=True):
        names = [ids[row] if identities and row != UNKNOWN else None for row in stop.landmarks]
        seen = (
            Sightings(stop.polar, names, information=np.linalg.inv(stop.covariances))
            if names
            else None
        )
        yield LogStep(stamp_s, stop.motion, stop.noise, seen)


def follow(localizer: Localizer, steps: Iterable[LogStep]) -> Trail:
    stamps, estimates = [], []
    for step in steps:
        estimates.append(step.feed(localizer))
        stamps.append(step.stamp_s)
    return Trail(
        np.array(stamps),
        np.array([estimate.map_T_robot for estimate in estimates]).reshape(-1, 3),
        np.array([estimate.covariance for estimate in estimates]).reshape(-1, 3, 3),
        [estimate.state for estimate in estimates],
    )
