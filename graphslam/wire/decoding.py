"""A map's log to a graph. The server refuses a batch that does not decode."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.factors.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.model.tables import Factors, Identity, Trust
from graphslam.model.types import (
    LANDMARK,
    POSE,
    FactorType,
    VariableType,
    factor_type_named,
    variable_type_named,
)
from graphslam.model.validation import refuse, symmetric
from graphslam.v1 import batch_pb2 as pb
from graphslam.wire import check_robot
from graphslam.wire.columns import FieldColumns
from graphslam.wire.encoding import KINDS, key_count

_KINDS = {code: kind for kind, code in KINDS.items()}
_NAN = (float("nan"),)
_INDEX_BITS, _RANK_BITS = 64, 40


class Decoder:
    """Decodes a log piece by piece. It must not be used again once it has raised.

    A pose's id is its robot's number and then its place among that robot's poses, both in order of
    arrival. So ids never change, and a part of the map stays anchored at its first pose.
    """

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.factor_count = 0
        self.fresh: list[int] = []
        """The poses that the last call was the first to name."""
        self.settings = pb.Settings()
        self.sequences: dict[str, int] = {}
        self._robots: dict[str, int] = {}
        self._pose_counts: Counter[int] = Counter()
        self._ids: dict[int, int] = {}  # by the robot's number and the index, as one integer

    def decode(self, changes: Iterable[pb.Change]) -> tuple[Graph, dict[int, Trust]]:
        """Return what the changes add, and the last word on each factor whose trust they set.

        Batches are first strung together, so that numpy checks many small ones at the cost of one.
        """
        variables: dict[VariableType, FieldColumns] = defaultdict(FieldColumns)
        tables: dict[FactorType, FieldColumns] = defaultdict(FieldColumns)
        waypoints, named = FieldColumns(), set()
        trust: dict[int, Trust] = {}
        scans: list[tuple[list[int], pb.Scans]] = []
        self.fresh = []
        for change in changes:
            if change.HasField("trust"):
                check_trust(change.trust, self.factor_count)
                trust |= dict.fromkeys(change.trust.factor_ids, Trust(change.trust.trust))
            elif change.HasField("settings"):
                self.settings.MergeFrom(change.settings)
            elif change.HasField("batch"):
                named |= self._gather(change.batch, variables, waypoints, scans, tables)
            else:
                raise GraphError("the log has an entry of an unknown kind; upgrade graphslam")

        d, graph = self.dimension, Graph(self.dimension)
        self._declare(graph, named)
        size = geometry.POSE_SIZE[d]
        for own, told in variables.items():
            with told.blamed():
                _add_variables(graph, own, told)
        for kind, table in tables.items():
            with table.blamed():
                graph.add_table(_factors(kind, d, table))
        with waypoints.blamed():
            if waypoints.count:
                offsets = waypoints["offsets"].reshape(-1, size)
                graph.add_waypoints(waypoints["ids"], waypoints["stamps"], offsets)
        for carriers, message in scans:
            _add_scans(graph, carriers, message)
        return graph, trust

    def pose_id(self, robot: str, index: int) -> int:
        found = self._ids.get(self._robots.get(robot, -1) << _INDEX_BITS | index)
        if found is None:
            raise GraphError(f"the map has no pose {index} of robot {robot[:128]!r}")
        return found

    def pose_ids(self, robots: Sequence[str], keys: pb.PoseKeys) -> list[int]:
        names = (divmod(name, 2**_INDEX_BITS) for name in _pose_names(range(len(robots)), keys))
        return [self.pose_id(robots[robot], index) for robot, index in names]

    def _gather(
        self,
        batch: pb.Batch,
        variables: dict[VariableType, FieldColumns],
        waypoints: FieldColumns,
        scans: list[tuple[list[int], pb.Scans]],
        tables: dict[FactorType, FieldColumns],
    ) -> set[int]:
        """Append a batch to the columns, and return the names of its poses."""
        d, size = self.dimension, geometry.POSE_SIZE[self.dimension]
        robots = [self._number(robot) for robot in (batch.robot, *batch.other_robots)]
        self.sequences[batch.robot] = batch.sequence
        named: set[int] = set()

        def names_of(kind: VariableType, keys: Any) -> list[int]:
            if not kind.per_pose:
                return keys[:]
            named.update(names := _pose_names(robots, keys))
            return names

        def ids_of(kind: VariableType, names: list[int]) -> list[int]:
            return list(map(self._ids.__getitem__, names)) if kind.per_pose else names

        told = [(*found, names_of(found[0], keys)) for *found, keys in _variables_of(batch)]
        riding, scanning = names_of(POSE, batch.waypoints.poses), names_of(POSE, batch.scans.poses)
        typed = [_typed(f"factors[{place}]", table) for place, table in enumerate(batch.factors)]
        ends = [list(map(names_of, kind.variables, keys)) for kind, keys in typed]
        for name in sorted(name for name in named if name not in self._ids):
            robot = name >> _INDEX_BITS
            self._ids[name] = robot << _RANK_BITS | self._pose_counts[robot]
            self._pose_counts[robot] += 1
            self.fresh.append(self._ids[name])
            if robot == robots[0] and self._pose_counts[robot] == 1:
                # Unless told otherwise a robot starts at its origin. Left with no guess, it would
                # be moved into the frame of any later robot that has one.
                start = pb.Poses(values=geometry.identity(d))
                _tell(variables[POSE], POSE, d, "poses", start, [self._ids[name]])

        for own, where, message, names in told:
            _tell(variables[own], own, d, where, message, ids_of(own, names))
        if batch.HasField("waypoints"):
            waypoints.begin("waypoints", batch.waypoints, ids=ids_of(POSE, riding))
            waypoints.take(stamps=(1, None), offsets=(size, None))
        if batch.HasField("scans"):
            scans.append((ids_of(POSE, scanning), batch.scans))
        for place, (factors, (kind, _), names) in enumerate(
            zip(batch.factors, typed, ends, strict=True)
        ):
            where, count, table = f"factors[{place}]", len(names[0]), tables[kind]
            unknown = kind.is_sighting and not names[1]
            columns = [*map(ids_of, kind.variables, names)]
            table.begin(
                where,
                factors,
                ids=range(self.factor_count, self.factor_count + count),
                **{str(slot): ids or [0] * count for slot, ids in enumerate(columns)},
            )
            rank = _residual_size(kind, d)
            table.take(
                measurements=(kind.measurement_size(d), None),
                information=(rank * (rank + 1) // 2, None),
                mountings=(size, geometry.identity(d).tolist() if kind.mounted else ()),
                losses=(1, (0,)),
                loss_scales=(1, None if factors.losses else (1,)),
                trust=(1, (0,)),
                identities=(1, (Identity.UNKNOWN if unknown else Identity.GIVEN,)),
                signatures=(1, _NAN),
            )
            self.factor_count += count
        return named

    def _number(self, robot: str) -> int:
        if robot not in self._robots:
            check_robot(robot)
            self._robots[robot] = len(self._robots)
        return self._robots[robot]

    def _declare(self, graph: Graph, named: set[int]) -> None:
        by_robot: dict[int, list[int]] = defaultdict(list)
        for name in named:
            by_robot[name >> _INDEX_BITS].append(name)
        robots = list(self._robots)
        for robot, names in sorted(by_robot.items()):
            ids = np.array([self._ids[name] for name in names], np.uint64)
            indices = np.array([name % 2**_INDEX_BITS for name in names], np.uint64)
            graph.add_poses(ids, robot=robots[robot], indices=indices)


def check_trust(change: pb.TrustChange, factor_count: int) -> None:
    if change.trust not in list(Trust):
        raise GraphError(f"trust {change.trust} is unknown; set one of the TRUST_ values")
    if (highest := max(change.factor_ids, default=-1)) >= factor_count:
        raise GraphError(f"there is no factor {highest}; the map's {factor_count} count from 0")


def _pose_names(robots: Sequence[int], keys: pb.PoseKeys) -> list[int]:
    """Return each key's robot, by its number in `robots`, and its index as one integer."""
    indices = keys.indices[:]
    owners = keys.robots[:] or [0] * len(indices)
    if len(owners) != len(indices):
        raise GraphError(f"keys have {len(owners)} robots for {len(indices)} indices; give as many")
    if owners and max(owners) >= len(robots):
        raise GraphError(f"robot number {max(owners)} is not in the list of robots; add it")
    return [robots[k] << _INDEX_BITS | index for k, index in zip(owners, indices, strict=True)]


def _add_scans(graph: Graph, carriers: list[int], scans: pb.Scans) -> None:
    origins, counts = scans.origins[:] or [0.0, 0.0] * len(carriers), scans.point_counts[:]
    for field, given, wanted in (
        ("point_counts", len(counts), len(carriers)),
        ("origins", len(origins), 2 * len(carriers)),
        ("points", len(scans.points), 2 * sum(counts)),
    ):
        if given != wanted:
            raise GraphError(f"scans: {field} has {given} values; these scans need {wanted}")
    points, end = np.array(scans.points[:]).reshape(-1, 2), 0
    for item, (pose, count) in enumerate(zip(carriers, counts, strict=True)):
        start, end = end, end + count
        try:
            graph.add_scan(pose, points[start:end], origins[2 * item : 2 * item + 2])
        except GraphError as error:
            raise GraphError(f"scans, item {item}: {error.reason}") from None


def _variables_of(batch: pb.Batch) -> Iterator[tuple[Any, ...]]:
    """Yield the type, the field, the message and the keys of each table of variables."""
    if batch.HasField("poses"):
        yield POSE, "poses", batch.poses, batch.poses.keys
    if batch.HasField("landmarks"):
        yield LANDMARK, "landmarks", batch.landmarks, batch.landmarks.ids
    for place, table in enumerate(batch.variables):
        where, kind = f"variables[{place}]", variable_type_named(table.type)
        if kind in (POSE, LANDMARK):
            raise GraphError(f"{where}: {kind}s have a field of their own; use that")
        yield kind, where, table, _keys(where, kind, table.keys)


def _keys(where: str, kind: VariableType, keys: pb.VariableKeys) -> Any:
    if keys.ids if kind.per_pose else keys.poses.indices:
        raise GraphError(f"{where}: name each {kind} in `{'poses' if kind.per_pose else 'ids'}`")
    return keys.poses if kind.per_pose else keys.ids


def _tell(
    columns: FieldColumns, kind: VariableType, d: int, where: str, message: Any, ids: list[int]
) -> None:
    size = kind.manifold(d).size
    columns.begin(where, message, ids=ids)
    columns.take(values=(size, _NAN * size), fixed=(1, (0,)), freed=(1, (0,)))
    if kind == POSE:
        columns.take(stamps=(1, _NAN))


def _add_variables(graph: Graph, kind: VariableType, told: FieldColumns) -> None:
    if not told.count:
        return
    ids, values, fixed = told["ids"], told.rows("values"), told["fixed"] > 0
    if kind == POSE:
        graph.add_poses(ids, values, stamps=told["stamps"])
    else:
        graph.add_variables(kind, ids, values)
    if (marked := fixed | (told["freed"] > 0)).any():
        refuse(fixed & np.isnan(values[:, 0]), f"a fixed {kind} has no value; give it one")
        absent = np.where(fixed[:, None], values, np.nan)
        graph.add_variables(kind, ids[marked], absent[marked], fixed=fixed[marked])
        graph.add_variables(kind, ids, values)  # of two values, the later counts


def _typed(where: str, factors: pb.Factors) -> tuple[FactorType, list[Any]]:
    """Return the factors' type, and the keys of each of its variables."""
    if factors.type:
        kind, counts = factor_type_named(factors.type), set(map(key_count, factors.variables))
        others = factors.kind or factors.poses.indices or factors.other_poses.indices
        if (
            len(factors.variables) != len(kind.variables)
            or len(counts) > 1
            or others
            or factors.landmarks
        ):
            raise GraphError(
                f"{where}: {kind} needs {len(kind.variables)} entries of equal length in "
                "variables, and no kind, poses or landmarks"
            )
        keys = [_keys(where, *pair) for pair in zip(kind.variables, factors.variables, strict=True)]
    elif factors.kind in _KINDS and not factors.variables:
        kind, count = _KINDS[factors.kind], len(factors.poses.indices)
        for field, given, wanted in (
            ("other_poses", len(factors.other_poses.indices), count * kind.links_poses),
            ("landmarks", len(factors.landmarks), count * kind.is_sighting),
        ):
            if given != wanted and (given or not kind.places_landmark or field != "landmarks"):
                raise GraphError(f"{where}: {field} has {given} ids; {count} {kind} need {wanted}")
        second = factors.other_poses if kind.links_poses else factors.landmarks
        keys = [factors.poses, second][: len(kind.variables)]
    else:
        raise GraphError(
            f"{where}: kind {factors.kind} is unknown, or comes with variables; set one of the "
            "KIND_ values, or a type"
        )
    if factors.mountings and not kind.mounted:
        raise GraphError(f"{where}: {kind} takes no mountings; express it in the robot's frame")
    return kind, keys


@cache
def _residual_size(kind: FactorType, dimension: int) -> int:
    """It must be the same for all batches, so the type says it, and not the sender."""
    size = kind.length_of_residual(dimension, np.full(kind.measurement_size(dimension), 0.5))
    if not size:
        raise GraphError(f"{kind} raises for arguments near 0.5; let it return NaN instead")
    return size


def _factors(kind: FactorType, d: int, table: FieldColumns) -> Factors:
    rank = _residual_size(kind, d)
    return Factors(
        kind=kind,
        ids=table["ids"],
        variables=np.column_stack([table[str(slot)] for slot in range(len(kind.variables))]),
        measurements=table.rows("measurements", kind.measurement_size(d)),
        information=symmetric(table.rows("information", rank * (rank + 1) // 2), rank),
        mountings=table.rows("mountings", geometry.POSE_SIZE[d] if kind.mounted else 0),
        losses=table["losses"],
        loss_scales=table["loss_scales"],
        trust=table["trust"],
        identities=table["identities"],
        signatures=table["signatures"],
    )
