"""Each robot's newest pose, and where the robot itself believes that to be."""

from typing import NamedTuple

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph


class Reading(NamedTuple):
    pose_id: int
    pose_index: int
    stamp: float
    odom_T_robot: Floats


class Odometers:
    """The odometry frame is that of a robot's guesses, continued by its steps where it has none."""

    def __init__(self) -> None:
        self.newest: dict[str, Reading] = {}
        self._named_only: set[str] = set()

    def advance(self, news: Graph) -> None:
        """All poses must have a robot."""
        poses = news.poses
        guessed = ~np.isnan(poses.values[:, 0])
        before, steps = _steps(news)
        # A pose that only a closure names may be one that its own robot has yet to send.
        driven = guessed | (before >= 0)
        order = np.lexsort((poses.indices, driven, poses.robots))
        for row in order[np.flatnonzero(np.diff(poses.robots[order], append=-1))].tolist():
            robot, index = news.robots[poses.robots[row]], int(poses.indices[row])
            last = self.newest.get(robot)
            if (
                last
                and robot not in self._named_only
                and (index < last.pose_index or not driven[row])
            ):
                continue
            trail, at = [], row
            while (
                not guessed[at] and before[at] >= 0 and not (last and poses.ids[at] == last.pose_id)
            ):
                trail.append(at)
                at = before[at]
            origin = last.odom_T_robot if last else geometry.identity(news.dimension)
            chain = np.vstack([poses.values[at] if guessed[at] else origin, steps[trail[::-1]]])
            self.newest[robot] = Reading(
                int(poses.ids[row]), index, float(poses.stamps[row]), _product(chain)
            )
            (self._named_only.discard if driven[row] else self._named_only.add)(robot)


def _steps(news: Graph) -> tuple[Ints, Floats]:
    """For each pose: the row of its robot's pose before it, or -1, and the motion from there."""
    poses = news.poses
    before, steps = np.full(len(poses), -1), np.empty_like(poses.values)
    for kind in (Kind.RELATIVE_POSE, Kind.ODOMETRY):  # what is written last counts
        if kind in news.factors:
            rows, motions = (
                poses.rows(news.factors[kind].variables),
                news.factors[kind].measurements,
            )
            backwards = poses.indices[rows[:, 0]] > poses.indices[rows[:, 1]]
            if backwards.any():
                rows[backwards] = rows[backwards, ::-1]
                motions = np.where(backwards[:, None], geometry.inverse(motions), motions)
            own = np.flatnonzero(poses.robots[rows[:, 0]] == poses.robots[rows[:, 1]])
            own = own[np.argsort(poses.indices[rows[own, 0]], kind="stable")]
            before[rows[own, 1]], steps[rows[own, 1]] = rows[own, 0], motions[own]
    return before, steps


def _product(chain: Floats) -> Floats:
    while len(chain) > 1:
        pairs = geometry.compose(chain[:-1:2], chain[1::2])
        chain = np.vstack([pairs, chain[2 * len(pairs) :]])
    return chain[0]
