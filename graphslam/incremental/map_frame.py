"""Which poses of a running estimate are tied to the frame that it reports in."""

import numpy as np

from graphslam.arrays import Ids, Mask
from graphslam.factors.graph import Graph
from graphslam.incremental.engine import OnlineEngine
from graphslam.result import Summary, Termination
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem


def in_map_frame(solved: Graph) -> Mask:
    """For each pose: whether the factors in use determine it in the map's frame.

    That is the frame of the priors and fixed variables, once they place any part of the graph.
    Until then it is the frame of the part with the first pose.
    """
    problem = Problem.of(solved)
    gauge = Gauge.of(problem).examined(problem.guess)
    parts = problem.parts[: problem.pose_count]
    determined = np.ones(len(parts), bool) if gauge.free is None else ~gauge.free[: len(parts)]
    placed = determined & ~np.isin(parts, problem.parts[gauge.anchors])
    return placed if placed.any() else determined & (parts == parts[:1])


class MapFrame:
    """Keeps `in_map_frame` up to date, with a pass over the whole map only after a full solve."""

    def __init__(self, engine: OnlineEngine) -> None:
        self._engine = engine
        self._outside: set[int] = set()
        self._summary: Summary | None = None  # of the estimate that `_outside` describes

    def follow(self, update: Graph, new_poses: Ids, before: Summary | None) -> None:
        """Take note of an update that the engine has had. `before` was its summary until then.

        An incremental step joins no parts, so each new pose is where those that it hangs on are.
        """
        if before is not self._summary or self._engine.settled:
            return
        if self._outside:
            ids = update.poses.ids
            parts = Problem.of(update).parts[: len(ids)]
            outside = np.isin(parts, parts[[pose in self._outside for pose in ids.tolist()]])
            self._outside.update(np.intersect1d(ids[outside], new_poses).tolist())
        self._summary = self._engine.summary

    def holds(self, pose_ids: Ids) -> list[bool]:
        if self._summary is not self._engine.summary:
            result = self._engine.result()
            diverged = result.summary.termination is Termination.DIVERGED
            self._outside = set(result.poses.ids[diverged | ~in_map_frame(result.graph)].tolist())
            self._summary = self._engine.summary
        return [pose not in self._outside for pose in pose_ids.tolist()]
