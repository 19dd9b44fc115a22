"""A graph as batches, in time order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Ids, Ints
from graphslam.graph import Graph
from graphslam.tables import Factors
from graphslam.v1 import batch_pb2 as pb
from graphslam.validation import upper_triangles

MOST_BYTES = 3 * 2**20  # of any message, so that gRPC's default limit holds it
CHUNK_BYTES = 2**20  # of a file
# The largest item, a spatial prior with a mounting, takes under 350 bytes.
MOST_ITEMS = 5000


class Timeline:
    """A graph's items in one row: each pose, and then all that it is the newest pose of.

    A batch is a stretch of that row. So what a server has already can be checked and skipped,
    however it was cut into batches.
    """

    def __init__(self, graph: Graph, robot: str) -> None:
        self._graph, self._robot = graph, robot
        self._others = [name for name in graph.robots if name != robot]
        slots = [[robot, *self._others].index(name) for name in graph.robots]
        self._owners = np.array([*slots, 0])[graph.poses.robots]

        poses, tables = graph.poses, graph.factors.values()
        factor_times = [poses.rows(table.pose_ids).max(axis=1) for table in tables]
        first_seen = np.full(len(graph.landmarks), max(len(poses) - 1, 0))
        for table, times in zip(tables, factor_times, strict=True):
            if table.kind.is_sighting:
                np.minimum.at(first_seen, graph.landmarks.rows(table.variables[:, 1]), times)
        groups = [
            np.arange(len(poses)),
            first_seen,
            poses.rows(graph.waypoints.poses),
            *factor_times,
        ]
        self._factor_ids = np.concatenate([poses.ids[:0], *(table.ids for table in tables)])
        self._starts = np.cumsum([0, *map(len, groups)])
        self._order = np.argsort(np.concatenate(groups), kind="stable")
        self._pose_places = np.flatnonzero(self._order < len(poses))

    def __len__(self) -> int:
        return len(self._order)

    def poses_before(self, place: int) -> int:
        return int(np.searchsorted(self._pose_places, place))

    def cuts(self, start: int = 0, most_poses: int = MOST_ITEMS) -> Iterator[tuple[int, int]]:
        """Yield the start and the end of each batch."""
        while start < len(self):
            beyond = self._pose_places[self.poses_before(start) + most_poses :]
            end = min(start + MOST_ITEMS, int(beyond[0]) if len(beyond) else len(self))
            yield start, end
            start = end

    def batch(self, start: int, end: int, sequence: int = 0) -> pb.Batch:
        graph, items = self._graph, np.sort(self._order[start:end])
        shares = np.split(items, np.searchsorted(items, self._starts[1:-1]))
        tables: list[Any] = [graph.poses, graph.landmarks, graph.waypoints, *graph.factors.values()]
        poses, landmarks, waypoints, *factors = (
            table.take(share - first)
            for table, share, first in zip(tables, shares, self._starts[:-1], strict=True)
        )
        return pb.Batch(
            robot=self._robot,
            sequence=sequence,
            other_robots=self._others,
            poses=pb.Poses(
                keys=self._keys(poses.ids),
                values=flat(poses.values, np.isnan(poses.values)),
                stamps=flat(poses.stamps, np.isnan(poses.stamps)),
                fixed=flat(poses.fixed, ~poses.fixed),
            ),
            landmarks=pb.Landmarks(
                ids=flat(landmarks.ids),
                values=flat(landmarks.values, np.isnan(landmarks.values)),
                fixed=flat(landmarks.fixed, ~landmarks.fixed),
            ),
            factors=[self._factors(table) for table in factors if len(table)],
            waypoints=pb.Waypoints(
                poses=self._keys(waypoints.poses),
                stamps=flat(waypoints.stamps),
                offsets=flat(waypoints.offsets),
            ),
        )

    def factor_ids(self, start: int, end: int) -> Ids:
        """Return the graph's ids of a batch's factors, in the batch's order."""
        items = np.sort(self._order[start:end]) - self._starts[3]
        return self._factor_ids[items[items >= 0]]

    def _keys(self, ids: Ids) -> pb.PoseKeys:
        rows: Ints = self._graph.poses.rows(ids)
        owners = self._owners[rows]
        return pb.PoseKeys(
            indices=flat(self._graph.poses.indices[rows]), robots=flat(owners, owners == 0)
        )

    def _factors(self, table: Factors) -> pb.Factors:
        origin = 0 if table.kind.links_poses else geometry.identity(self._graph.dimension)
        return pb.Factors(
            kind=pb.Kind.Value(f"KIND_{table.kind.name}"),
            poses=self._keys(table.variables[:, 0]),
            other_poses=self._keys(table.pose_ids[:, 1:].ravel()),
            landmarks=flat(table.landmark_ids),
            measurements=flat(table.measurements),
            information=flat(upper_triangles(table.information)),
            mountings=flat(table.mountings, table.mountings == origin),
            losses=flat(table.losses, table.losses == 0),
            loss_scales=flat(table.loss_scales, table.losses == 0),
            trust=flat(table.trust, table.trust == 0),
        )


def flat(column: Any, is_default: Any = None) -> list[Any]:
    """Return a column as a repeated field, which stays empty if all values are the default."""
    unneeded = not column.size or (is_default is not None and is_default.all())
    return [] if unneeded else column.ravel().tolist()


def factor_count(batch: pb.Batch) -> int:
    return sum(len(table.poses.indices) for table in batch.factors)


def item_count(batch: pb.Batch) -> int:
    variables = len(batch.poses.keys.indices) + len(batch.landmarks.ids)
    return variables + len(batch.waypoints.stamps) + factor_count(batch)
