"""A graph of any size as batches, in time order."""

from collections.abc import Iterator

import numpy as np

from graphslam.arrays import Ids
from graphslam.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.model.tables import Table
from graphslam.v1.batch_pb2 import Batch, Change
from graphslam.wire.encoding import MOST_ITEMS, POINTS_PER_ITEM, encode, room_of

_SCANS, _FACTORS = 3, 4  # their places among the tables


class Timeline:
    """A graph's items in one row: each pose, and then all that it is the newest pose of.

    A batch is a stretch of that row. So what a server has already can be checked and skipped,
    however it was cut into batches.
    """

    def __init__(self, graph: Graph, robot: str) -> None:
        if graph.joints:
            raise GraphError(
                "what marginalising left cannot be sent; do that in the service, or with thin=True"
            )
        scans_room = room_of(graph.scans)
        if (scans_room > MOST_ITEMS).any():
            raise GraphError(
                f"the scan of pose {graph.scans.poses[scans_room.argmax()]} is too large to send; "
                f"keep at most {MOST_ITEMS * POINTS_PER_ITEM:,} of its points"
            )
        self._graph, self._robot = graph, robot
        self._others = [name for name in graph.robots if name != robot]
        slots = [[robot, *self._others].index(name) for name in graph.robots]
        self._owners = np.array([*slots, 0])[graph.poses.robots]

        poses, tables = graph.poses, graph.factors.values()
        factor_times = [poses.rows(table.pose_ids).max(axis=1) for table in tables]
        first_seen = np.full(len(graph.landmarks), max(len(poses) - 1, 0))
        for table, times in zip(tables, factor_times, strict=True):
            if table.kind.is_sighting:
                known = table.has_variables
                rows = graph.landmarks.rows(table.variables[known, 1])
                np.minimum.at(first_seen, rows, times[known])
        groups = [
            np.arange(len(poses)),
            first_seen,
            poses.rows(graph.waypoints.poses),
            poses.rows(graph.scans.poses),
            *factor_times,
        ]
        self._factor_ids = np.concatenate([poses.ids[:0], *(table.ids for table in tables)])
        self._starts = np.cumsum([0, *map(len, groups)])
        self._order = np.argsort(np.concatenate(groups), kind="stable")
        self._pose_places = np.flatnonzero(self._order < len(poses))
        room = np.ones(len(self._order), int)
        room[self._starts[_SCANS] : self._starts[_FACTORS]] = scans_room
        self._room_before = np.append(0, room[self._order].cumsum())

    def __len__(self) -> int:
        return len(self._order)

    def poses_before(self, place: int) -> int:
        return int(np.searchsorted(self._pose_places, place))

    def cuts(self, start: int = 0, most_poses: int = MOST_ITEMS) -> Iterator[tuple[int, int]]:
        """Yield the start and the end of each batch."""
        while start < len(self):
            beyond = self._pose_places[self.poses_before(start) + most_poses :]
            full = np.searchsorted(
                self._room_before, self._room_before[start] + MOST_ITEMS, "right"
            )
            end = min(int(full) - 1, int(beyond[0]) if len(beyond) else len(self))
            yield start, end
            start = end

    def batch(self, start: int, end: int, sequence: int = 0) -> Batch:
        graph, items = self._graph, np.sort(self._order[start:end])
        shares = np.split(items, np.searchsorted(items, self._starts[1:-1]))
        tables: list[Table] = [
            graph.poses,
            graph.landmarks,
            graph.waypoints,
            graph.scans,
            *graph.factors.values(),
        ]
        parts = zip(tables, shares, self._starts[:-1], strict=True)
        taken = (table.take(share - first) for table, share, first in parts if len(share))
        batch = encode(taken, [self._robot, *self._others], self._name)
        batch.sequence = sequence
        return batch

    def log(self) -> list[Change]:
        """Return all of it as the log of a new map."""
        return [Change(batch=self.batch(*cut, n)) for n, cut in enumerate(self.cuts(), 1)]

    def factor_ids(self, start: int, end: int) -> Ids:
        """Return the graph's ids of a batch's factors, in the batch's order."""
        items = np.sort(self._order[start:end]) - self._starts[_FACTORS]
        return self._factor_ids[items[items >= 0]]

    def _name(self, ids: Ids) -> tuple[list[int], list[int]]:
        rows = self._graph.poses.rows(ids)
        return self._graph.poses.indices[rows].tolist(), self._owners[rows].tolist()
