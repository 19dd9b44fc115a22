"""Each robot's newest pose, and where the robot itself believes that to be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.factors.graph import Graph
from graphslam.model.tables import Poses


class RunKey(NamedTuple):
    """A robot's run, and what the map adds to its indices. The id 0 stands for no run."""

    id: int = 0
    index_offset: int = 0


class OdometerReading(NamedTuple):
    pose_id: int
    pose_index: int
    stamp: float
    odom_T_robot: Floats
    run: RunKey
    known: bool
    """False if `odom_T_robot` is only a guess of ours, or if a later run has begun."""


@dataclass
class _Track:
    run: RunKey
    driven: int = -1
    """The index of the newest pose that has a guess or a step."""
    earlier_runs: int = -1
    """No index up to this one is new in this run."""
    last_known: OdometerReading | None = None
    may_start: bool = True
    """Whether a pose that nothing leads to is at the odometry frame's origin."""
    assumed_start: int = -1
    """The id of the pose that was last taken to be there."""
    has_odometry: bool = False


class _Steps(NamedTuple):
    """Columns beside an update's poses."""

    before: Ints
    """The row of the robot's pose before each, or -1."""
    motions: Floats
    by_odometry: Mask
    guessed: Mask
    driven: Mask
    """Guessed, or led to by a step. Any other pose may be one that its robot has yet to send."""


class Odometers:
    """The odometry frame is that of a robot's guesses, continued by its steps where it has none.

    A run that starts with neither is at that frame's origin. After a step that is missing, the
    frame is unknown until the next guess.
    """

    def __init__(self) -> None:
        self.newest: dict[str, OdometerReading] = {}
        self._tracks: dict[str, _Track] = {}

    def run_of(self, robot: str) -> RunKey:
        return self._track(robot).run

    def switch(self, robot: str, run: RunKey, *, from_its_start: bool) -> None:
        """Say that the robot's updates are of another run from here on."""
        track = self._track(robot)
        track.may_start = from_its_start or run.id == track.run.id
        track.run, track.earlier_runs = run, max(track.driven, run.index_offset - 1)
        if run.index_offset > track.driven:
            track.last_known = None
            self._doubt(robot)

    def interrupt(self, robot: str) -> None:
        """Say that some of the robot's updates are missing here."""
        self._track(robot).may_start = False

    def advance(self, update: Graph) -> None:
        """All poses must have a robot."""
        poses = update.poses
        steps = _steps(update, [self._track(robot) for robot in update.robots])
        order = np.lexsort((poses.indices, steps.driven, poses.robots))
        for rows in np.split(order, np.flatnonzero(np.diff(poses.robots[order])) + 1):
            if len(rows):
                self._advance_robot(update.robots[poses.robots[rows[0]]], poses, steps, rows)

    def _advance_robot(self, robot: str, poses: Poses, steps: _Steps, rows: Ints) -> None:
        """The last of the robot's rows is the newest pose that it drove to, if there is any."""
        track, last, row = self._track(robot), self.newest.get(robot), int(rows[-1])
        index, stamp = int(poses.indices[row]), float(poses.stamps[row])
        if track.assumed_start in poses.ids[rows[steps.by_odometry[rows]]].tolist():
            track.last_known = None  # it was no start: its step has come late
            self._doubt(robot)
        if last and last.run != track.run and poses.indices[rows].max() > last.pose_index:
            self._doubt(robot)
        if last and index == track.driven:
            stamp = last.stamp if np.isnan(stamp) else stamp
            self.newest[robot] = self.newest[robot]._replace(stamp=stamp)
        is_newer = steps.guessed[row] if index == track.driven else index > track.driven
        if track.driven >= 0 and not (is_newer and steps.driven[row]):
            return
        odom_T_robot, known = _reckon(track, last, poses, steps, rows)
        reading = OdometerReading(int(poses.ids[row]), index, stamp, odom_T_robot, track.run, known)
        self.newest[robot] = reading
        if steps.driven[row]:
            track.driven, track.may_start = index, known and not track.run.id
        if known:
            track.last_known = reading

    def _track(self, robot: str) -> _Track:
        return self._tracks.get(robot) or self._tracks.setdefault(robot, _Track(RunKey()))

    def _doubt(self, robot: str) -> None:
        if robot in self.newest:
            self.newest[robot] = self.newest[robot]._replace(known=False)


def _reckon(
    track: _Track, last: OdometerReading | None, poses: Poses, steps: _Steps, rows: Ints
) -> tuple[Floats, bool]:
    """Follow the steps back from the last row. Return odom_T_robot there, and if that is known."""
    trail, at, tied = [], int(rows[-1]), track.last_known
    while not (steps.guessed[at] or (tied and poses.ids[at] == tied.pose_id)) and steps.driven[at]:
        trail.append(at)
        at = steps.before[at]
    origin, known = geometry.identity(geometry.dimension_of(poses.values)), True
    if steps.guessed[at]:
        # The decoder puts a robot's first pose at the origin, even one that follows a gap.
        known = bool(track.may_start or track.driven >= 0 or (poses.values[at] != origin).any())
        origin = poses.values[at]
    elif tied and poses.ids[at] == tied.pose_id:
        origin = tied.odom_T_robot
    else:
        # A run starts once. Of a sender that names no runs, any new stretch may be one.
        start, driven = int(poses.indices[at]), poses.indices[rows[steps.driven[rows]]].tolist()
        is_first = not (track.run.id and any(track.driven < index < start for index in driven))
        known = bool(trail) and track.may_start and start > track.driven and is_first
        if known:
            track.assumed_start = int(poses.ids[at])
        elif last:
            origin = last.odom_T_robot
    return _product(np.vstack([origin, steps.motions[trail[::-1]]])), known


def _steps(update: Graph, tracks: list[_Track]) -> _Steps:
    """Find the step that leads to each pose.

    A relative pose stands in for odometry within a run: between neighbouring indices, or between
    any for a robot that has no odometry.
    """
    poses = update.poses
    before, steps = np.full(len(poses), -1), np.empty_like(poses.values)
    by_odometry = np.zeros(len(poses), bool)
    for table in (t for t in update.factors.values() if t.kind.links_poses):  # odometry first
        rows, motions = poses.rows(table.variables), table.measurements
        backwards = poses.indices[rows[:, 0]] > poses.indices[rows[:, 1]]
        if backwards.any():
            rows[backwards] = rows[backwards, ::-1]
            motions = np.where(backwards[:, None], geometry.inverse(motions), motions)
        robots, (first, second) = poses.robots[rows[:, 0]], poses.indices[rows].T
        usable = robots == poses.robots[rows[:, 1]]
        if table.kind.is_odometry:
            by_odometry[rows[usable, 1]] = True
            for robot in set(robots[usable].tolist()):
                tracks[robot].has_odometry = True
        else:
            has_odometry = np.array([track.has_odometry for track in tracks])[robots]
            lowest = [t.earlier_runs + 1 if t.has_odometry else t.run.index_offset for t in tracks]
            usable &= ~by_odometry[rows[:, 1]] & (~has_odometry | (second - first == 1))
            usable &= first >= np.array([min(low, 2**64 - 1) for low in lowest], np.uint64)[robots]
        own = np.flatnonzero(usable)
        own = own[np.argsort(first[own], kind="stable")]  # what is written last counts
        before[rows[own, 1]], steps[rows[own, 1]] = rows[own, 0], motions[own]
    guessed = ~np.isnan(poses.values[:, 0])
    return _Steps(before, steps, by_odometry, guessed, guessed | (before >= 0))


def _product(chain: Floats) -> Floats:
    while len(chain) > 1:
        pairs = geometry.compose(chain[:-1:2], chain[1::2])
        chain = np.vstack([pairs, chain[2 * len(pairs) :]])
    return chain[0]
