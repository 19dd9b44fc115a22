"""Batches to a graph. The server refuses a batch that does not decode."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ids
from graphslam.errors import GraphError
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.tables import Factors
from graphslam.v1 import batch_pb2 as pb
from graphslam.validation import refuse, symmetric

_KINDS = {pb.Kind.Value(f"KIND_{kind.name}"): kind for kind in Kind}


def decode(dimension: int, batches: Sequence[pb.Batch]) -> Graph:
    """Return one graph of all batches. Factors are numbered from 0, in order."""
    graph, names, factor_count = Graph(dimension), _PoseNames(batches), 0
    for robot, (indices, ids) in names.by_robot.items():
        graph.add_poses(ids, robot=robot, indices=indices)
    size = geometry.POSE_SIZE[dimension]
    for batch in batches:
        with _in_field("poses"):
            poses, ids = batch.poses, names.ids(batch, batch.poses.keys)
            graph.add_poses(
                ids,
                _column(poses, "values", len(ids), size, np.nan),
                stamps=_column(poses, "stamps", len(ids), 1, np.nan)[:, 0],
                fixed=_column(poses, "fixed", len(ids), 1, 0)[:, 0],
            )
        with _in_field("landmarks"):
            ids = np.array(batch.landmarks.ids, np.uint64)
            graph.add_landmarks(
                ids,
                _column(batch.landmarks, "values", len(ids), dimension, np.nan),
                fixed=_column(batch.landmarks, "fixed", len(ids), 1, 0)[:, 0],
            )
        for place, factors in enumerate(batch.factors):
            with _in_field(f"factors[{place}]"):
                table = _table(dimension, batch, factors, names, factor_count)
                graph.add_table(table)
            factor_count += len(table)
        with _in_field("waypoints"):
            ids = names.ids(batch, batch.waypoints.poses)
            stamps = _column(batch.waypoints, "stamps", len(ids), 1)[:, 0]
            graph.add_waypoints(ids, stamps, _column(batch.waypoints, "offsets", len(ids), size))
    return graph


def split_keys(robots: Sequence[str], keys: pb.PoseKeys) -> Iterator[tuple[str, Any, Ids]]:
    """Yield each robot that the keys name, a mask of its keys, and their indices."""
    indices = np.array(keys.indices, np.uint64)
    owners = _column(keys, "robots", len(indices), 1, 0)[:, 0].astype(np.int64)
    refuse(owners >= len(robots), "robot number {} is not in the list of robots; add it", owners)
    for owner in np.unique(owners).tolist():
        yield robots[owner], owners == owner, indices[owners == owner]


class _PoseNames:
    """Gives each (robot, index) a pose id.

    That is the index itself unless two robots use one index. Then it is a symbol key (a, b, …) or,
    where those do not suffice, a running number.
    """

    def __init__(self, batches: Sequence[pb.Batch]) -> None:
        named: dict[str, list[Ids]] = defaultdict(list)
        for batch in batches:
            ends = (keys for table in batch.factors for keys in (table.poses, table.other_poses))
            for keys in (batch.poses.keys, batch.waypoints.poses, *ends):
                for robot, _, indices in split_keys([batch.robot, *batch.other_robots], keys):
                    named[robot].append(indices)
        own = [np.unique(np.concatenate(lists)) for lists in named.values()]
        every, ids = np.concatenate([np.empty(0, np.uint64), *own]), own
        if len(np.unique(every)) < len(every):
            if len(own) <= 26 and every.max() < 2**56:
                ids = [indices | np.uint64(ord("a") + k << 56) for k, indices in enumerate(own)]
            else:
                cuts = np.cumsum([len(indices) for indices in own])[:-1]
                ids = np.split(np.arange(len(every), dtype=np.uint64), cuts)
        self.by_robot = dict(zip(named, zip(own, ids, strict=True), strict=True))

    def ids(self, batch: pb.Batch, keys: pb.PoseKeys) -> Ids:
        found = np.empty(len(keys.indices), np.uint64)
        for robot, mask, indices in split_keys([batch.robot, *batch.other_robots], keys):
            known, ids = self.by_robot[robot]
            found[mask] = ids[np.searchsorted(known, indices)]
        return found


def _table(d: int, batch: pb.Batch, factors: pb.Factors, names: _PoseNames, first: int) -> Factors:
    if factors.kind not in _KINDS:
        raise GraphError(f"kind {factors.kind} is unknown; set one of the KIND_ values")
    kind, poses = _KINDS[factors.kind], names.ids(batch, factors.poses)
    count, rank = len(poses), kind.residual_size(d)
    ends = [poses]
    for field, ids, wanted in (
        ("other_poses", names.ids(batch, factors.other_poses), kind.links_poses),
        ("landmarks", np.array(factors.landmarks, np.uint64), kind.is_sighting),
    ):
        if len(ids) != count * wanted:
            raise GraphError(f"{field} has {len(ids)} ids; {count} {kind} need {count * wanted}")
        ends += [ids] * wanted
    if kind.links_poses and factors.mountings:
        raise GraphError(f"{kind} takes no mountings; express the motion in the robot's frame")
    return Factors(
        kind=kind,
        ids=np.arange(first, first + count, dtype=np.uint64),
        variables=np.column_stack(ends),
        measurements=_column(factors, "measurements", count, kind.measurement_size(d)),
        information=symmetric(_column(factors, "information", count, rank * (rank + 1) // 2), rank),
        mountings=_column(factors, "mountings", count, geometry.POSE_SIZE[d], geometry.identity(d)),
        losses=_column(factors, "losses", count, 1, 0)[:, 0],
        loss_scales=_column(factors, "loss_scales", count, 1, None if factors.losses else 1)[:, 0],
        trust=_column(factors, "trust", count, 1, 0)[:, 0],
    )


def _column(
    message: Any, field: str, count: int, size: int, default: Floats | float | None = None
) -> Any:
    """Return a repeated field with a row for each item. With a default, it may be empty."""
    values = np.array(getattr(message, field), float)
    if default is not None and not len(values):
        return np.full((count, size), default, float)
    if len(values) != count * size:
        raise GraphError(f"{field} has {len(values)} values; {count} items need {size} each")
    return values.reshape(count, size)


@contextmanager
def _in_field(field: str) -> Iterator[None]:
    try:
        yield
    except GraphError as error:
        raise GraphError(f"{field}{':' if error.item is None else ','} {error}") from None
