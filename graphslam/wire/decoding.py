"""A map's log to a graph. The server refuses a batch that does not decode."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.model.tables import Factors, Identity, Trust
from graphslam.model.validation import symmetric
from graphslam.v1 import batch_pb2 as pb
from graphslam.wire import check_robot
from graphslam.wire.encoding import KINDS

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
        poses, landmarks, waypoints, named = _Columns(), _Columns(), _Columns(), set()
        tables: dict[Kind, _Columns] = defaultdict(_Columns)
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
                named |= self._gather(change.batch, poses, landmarks, waypoints, scans, tables)
            else:
                raise GraphError("the log has an entry of an unknown kind; upgrade graphslam")

        d, graph = self.dimension, Graph(self.dimension)
        self._declare(graph, named)
        size = geometry.POSE_SIZE[d]
        with poses.blamed():
            if poses.count:
                stamps, fixed = poses["stamps"], poses["fixed"]
                graph.add_poses(poses["ids"], poses.rows("values"), stamps=stamps, fixed=fixed)
        with landmarks.blamed():
            if landmarks.count:
                values, fixed = landmarks.rows("values"), landmarks["fixed"]
                graph.add_landmarks(landmarks["ids"], values, fixed=fixed)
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
        poses: "_Columns",
        landmarks: "_Columns",
        waypoints: "_Columns",
        scans: list[tuple[list[int], pb.Scans]],
        tables: dict[Kind, "_Columns"],
    ) -> set[int]:
        """Append a batch to the columns, and return the names of its poses."""
        d, size = self.dimension, geometry.POSE_SIZE[self.dimension]
        pose_fields = {"values": (size, _NAN * size), "stamps": (1, _NAN), "fixed": (1, (0.0,))}
        robots = [self._number(robot) for robot in (batch.robot, *batch.other_robots)]
        self.sequences[batch.robot] = batch.sequence
        own, riding, scanning = (
            _pose_names(robots, keys)
            for keys in (batch.poses.keys, batch.waypoints.poses, batch.scans.poses)
        )
        ends = [
            (_pose_names(robots, t.poses), _pose_names(robots, t.other_poses))
            for t in batch.factors
        ]
        named = set().union(own, riding, scanning, *(names for pair in ends for names in pair))
        for name in sorted(name for name in named if name not in self._ids):
            robot = name >> _INDEX_BITS
            self._ids[name] = robot << _RANK_BITS | self._pose_counts[robot]
            self._pose_counts[robot] += 1
            self.fresh.append(self._ids[name])
            if robot == robots[0] and self._pose_counts[robot] == 1:
                # Unless told otherwise a robot starts at its origin. Left with no guess, it would
                # be moved into the frame of any later robot that has one.
                start = pb.Poses(values=geometry.identity(d))
                poses.begin("poses", start, ids=[self._ids[name]])
                poses.take(**pose_fields)
        id_of = self._ids.__getitem__

        if batch.HasField("poses"):
            poses.begin("poses", batch.poses, ids=list(map(id_of, own)))
            poses.take(**pose_fields)
        if batch.HasField("landmarks"):
            landmarks.begin("landmarks", batch.landmarks, ids=batch.landmarks.ids[:])
            landmarks.take(values=(d, _NAN * d), fixed=(1, (0,)))
        if batch.HasField("waypoints"):
            waypoints.begin("waypoints", batch.waypoints, ids=list(map(id_of, riding)))
            waypoints.take(stamps=(1, None), offsets=(size, None))
        if batch.HasField("scans"):
            scans.append((list(map(id_of, scanning)), batch.scans))
        for place, (factors, (first, second)) in enumerate(zip(batch.factors, ends, strict=True)):
            where, count = f"factors[{place}]", len(first)
            kind = _checked_kind(where, factors, count)
            rank, table = kind.residual_size(d), tables[kind]
            unknown = kind.is_sighting and not factors.landmarks
            table.begin(
                where,
                factors,
                ids=range(self.factor_count, self.factor_count + count),
                first=list(map(id_of, first)),
                second=[*map(id_of, second), *([0] * count if unknown else factors.landmarks[:])],
            )
            table.take(
                measurements=(kind.measurement_size(d), None),
                information=(rank * (rank + 1) // 2, None),
                mountings=(size, () if kind.links_poses else geometry.identity(d).tolist()),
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


class _Columns:
    """The repeated fields of many messages of one type, end to end."""

    def __init__(self) -> None:
        self.count = 0
        self._arrays: dict[str, array[Any]] = {}
        self._sources: list[tuple[int, str]] = []

    def begin(self, where: str, message: Any, **id_columns: Sequence[int]) -> None:
        self._message, self._added = message, len(id_columns["ids"])
        self._sources.append((self.count, where))
        self.count += self._added
        for name, ids in id_columns.items():
            self._arrays.setdefault(name, array("Q")).extend(ids)

    def take(self, **fields: tuple[int, Sequence[float] | None]) -> None:
        """Append fields, each given by its values for an item and its default, if it has one."""
        for name, (size, default) in fields.items():
            values = getattr(self._message, name)[:]
            if default is not None and not values:
                values = [*default] * self._added
            elif len(values) != self._added * size:
                raise GraphError(
                    f"{self._sources[-1][1]}: {name} has {len(values)} values; "
                    f"{self._added} items need {size} each"
                )
            self._arrays.setdefault(name, array("d")).fromlist(values)

    def __getitem__(self, name: str) -> Any:
        return np.asarray(self._arrays[name]).view(self._arrays[name].typecode.replace("Q", "u8"))

    def rows(self, name: str, size: int = -1) -> Any:
        return self[name].reshape(self.count, size)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name a bad item by its field in its batch."""
        try:
            yield
        except GraphError as error:
            start, where = [s for s in self._sources if s[0] <= (error.item or 0)][-1]
            item = "" if error.item is None else f", item {error.item - start}"
            raise GraphError(f"{where}{item}: {error.reason}") from None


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


def _checked_kind(where: str, factors: pb.Factors, count: int) -> Kind:
    if factors.kind not in _KINDS:
        raise GraphError(f"{where}: kind {factors.kind} is unknown; set one of the KIND_ values")
    kind = _KINDS[factors.kind]
    for field, given, wanted in (
        ("other_poses", len(factors.other_poses.indices), count * kind.links_poses),
        ("landmarks", len(factors.landmarks), count * kind.is_sighting),
    ):
        if given != wanted and (given or not kind.places_landmark):
            raise GraphError(f"{where}: {field} has {given} ids; {count} {kind} need {wanted}")
    if kind.links_poses and factors.mountings:
        raise GraphError(f"{where}: {kind} takes no mountings; give the motion of the robot itself")
    return kind


def _factors(kind: Kind, d: int, table: _Columns) -> Factors:
    rank = kind.residual_size(d)
    return Factors(
        kind=kind,
        ids=table["ids"],
        variables=np.column_stack([table["first"], *[table["second"]] * (not kind.is_prior)]),
        measurements=table.rows("measurements", kind.measurement_size(d)),
        information=symmetric(table.rows("information", rank * (rank + 1) // 2), rank),
        mountings=table.rows("mountings", 0 if kind.links_poses else geometry.POSE_SIZE[d]),
        losses=table["losses"],
        loss_scales=table["loss_scales"],
        trust=table["trust"],
        identities=table["identities"],
        signatures=table["signatures"],
    )
