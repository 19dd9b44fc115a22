"""A graph's tables as one batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Ids, Ints
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph, additions
from graphslam.model.tables import Factors, Landmarks, Poses, Scans, Table, Waypoints
from graphslam.model.validation import upper_triangles
from graphslam.v1 import batch_pb2 as pb

MOST_BYTES = 3 * 2**20  # of any message, so that gRPC's default limit holds it
CHUNK_BYTES = 2**20  # of a file
MOST_ITEMS = 5000  # the largest, a spatial prior with a mounting, takes under 350 bytes
POINTS_PER_ITEM = 40  # of a scan, which take as much room

KINDS = {kind: pb.Kind.Value(f"KIND_{kind.name}") for kind in Kind}

# Gives the indices of poses, and their robots' places in the batch.
Namer = Callable[[Ids], tuple[list[int], list[int]]]


def encode(tables: Iterable[Table], robots: Sequence[str], name: Namer) -> pb.Batch:
    """`robots` starts with the sender. There is at most one table of each type but `Factors`."""
    batch = pb.Batch(robot=robots[0], other_robots=robots[1:])

    def keys(ids: Ids) -> pb.PoseKeys:
        indices, owners = name(ids)
        return pb.PoseKeys(indices=indices, robots=owners if any(owners) else ())

    for table in filter(len, tables):
        if isinstance(table, Poses):
            poses = pb.Poses(
                keys=keys(table.ids),
                values=flat(table.values, np.isnan(table.values)),
                stamps=flat(table.stamps, np.isnan(table.stamps)),
                fixed=_unless_zero(table.fixed),
            )
            batch.poses.CopyFrom(poses)
        elif isinstance(table, Landmarks):
            values, fixed = flat(table.values, np.isnan(table.values)), _unless_zero(table.fixed)
            batch.landmarks.CopyFrom(pb.Landmarks(ids=flat(table.ids), values=values, fixed=fixed))
        elif isinstance(table, Waypoints):
            stamps, offsets = flat(table.stamps), flat(table.offsets)
            waypoints = pb.Waypoints(poses=keys(table.poses), stamps=stamps, offsets=offsets)
            batch.waypoints.CopyFrom(waypoints)
        elif isinstance(table, Scans):
            scans = pb.Scans(
                poses=keys(table.poses),
                origins=flat(table.origins, table.origins == 0),
                point_counts=map(len, table.points),
                points=flat(np.concatenate(list(table.points))),
            )
            batch.scans.CopyFrom(scans)
        elif isinstance(table, Factors):
            batch.factors.append(_factors(table, keys))
    return batch


def encode_news(graph: Graph, robot: str) -> tuple[pb.Batch, list[int]] | None:
    """Return a graph that fits one batch as it was built, and its factors' ids in that order.

    A robot sends many such graphs a second, and this spares it sorting each one's tables.
    """
    tables = [table for table in additions(graph) if len(table)]
    scans_room = sum(room_of(table).sum() for table in tables if isinstance(table, Scans))
    if sum(map(len, tables)) > MOST_ITEMS // 10 or scans_room > MOST_ITEMS // 2 or graph.joints:
        return None
    robots = [robot, *(name for name in graph.robots if name != robot)]
    merged: list[Table] = []
    names: dict[int, tuple[int, int]] = {}
    for kind in (Poses, Landmarks, Waypoints, Scans):
        if same := [table for table in tables if isinstance(table, kind)]:
            merged.append(kind.concatenate(same))  # type: ignore[arg-type]
    if merged and isinstance(poses := merged[0], Poses):
        rows = zip(poses.ids.tolist(), poses.indices.tolist(), poses.robots.tolist(), strict=True)
        names = {i: (index, robots.index(graph.robots[k])) for i, index, k in rows if k >= 0}

    def name(ids: Ids) -> tuple[list[int], list[int]]:
        pairs = [names.get(pose) or (pose, 0) for pose in ids.tolist()]
        return [index for index, _ in pairs], [owner for _, owner in pairs]

    factors = [table for table in tables if isinstance(table, Factors)]
    ids = [factor for table in factors for factor in table.ids.tolist()]
    return encode([*merged, *factors], robots, name), ids


def room_of(scans: Scans) -> Ints:
    """Return how many of a batch's items each scan counts for."""
    return np.array([max(1, -(-len(points) // POINTS_PER_ITEM)) for points in scans.points], int)


def flat(column: Any, is_default: Any = None) -> list[Any]:
    """Return a column as a repeated field, which stays empty if all values are the default."""
    return [] if is_default is not None and is_default.all() else column.ravel().tolist()


def factor_count(batch: pb.Batch) -> int:
    return sum(len(table.poses.indices) for table in batch.factors)


def item_count(batch: pb.Batch) -> int:
    variables = len(batch.poses.keys.indices) + len(batch.landmarks.ids)
    riders = len(batch.waypoints.stamps) + len(batch.scans.point_counts)
    return variables + riders + factor_count(batch)


def _factors(table: Factors, keys: Callable[[Ids], pb.PoseKeys]) -> pb.Factors:
    kind, losses = table.kind, _unless_zero(table.losses)
    message = pb.Factors(
        kind=KINDS[kind],
        poses=keys(table.variables[:, 0]),
        other_poses=keys(table.variables[:, 1]) if kind.links_poses else None,
        landmarks=flat(table.landmark_ids),
        measurements=flat(table.measurements),
        information=flat(upper_triangles(table.information)),
        losses=losses,
        loss_scales=flat(table.loss_scales) if losses else (),
        trust=_unless_zero(table.trust),
        identities=_unless_zero(table.identities),
        signatures=flat(table.signatures, np.isnan(table.signatures)),
    )
    if not kind.links_poses:
        origin = geometry.identity(geometry.dimension_of(table.mountings))
        message.mountings.extend(flat(table.mountings, table.mountings == origin))
    return message


def _unless_zero(column: Any) -> list[Any]:
    values = column.tolist()
    return values if any(values) else []
