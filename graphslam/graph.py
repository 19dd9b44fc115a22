"""The factor graph: poses, landmarks, and the measurements that tie them."""

import copy
import string
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from graphslam import geometry
from graphslam.arrays import Floats, Ids, Mask
from graphslam.factors.builder import FactorBuilder
from graphslam.factors.checks import checked
from graphslam.factors.kinds import Kind
from graphslam.model.decisions import Decision
from graphslam.model.errors import GraphError
from graphslam.model.tables import (
    Factors,
    Joint,
    Landmarks,
    Poses,
    Scans,
    Table,
    Trust,
    Variables,
    Waypoints,
)
from graphslam.model.validation import as_column, as_ids, as_numbers, as_points, as_poses, refuse

T = TypeVar("T", bound=Variables)
MADE_IDS = 2**62  # and up: factors that marginalising makes, which our own count passes over


class Graph(FactorBuilder):
    """A planar (`dimension=2`) or spatial (`dimension=3`) factor graph.

        graph = Graph()
        graph.add_odometry(0, 1, [1.0, 0.0, 0.0], sigmas=[0.1, 0.1, 0.02])
        graph.add_range_bearing(1, 7, [4.2, 0.3], sigmas=[0.2, 0.01])

    A variable exists as soon as a factor names it, and needs no initial guess. A call that raises
    changes nothing.
    """

    def __init__(self, dimension: int = 2) -> None:
        if dimension not in (2, 3):
            raise GraphError(f"dimension is {dimension!r}; it must be 2 or 3")
        self.dimension = dimension
        self.robots: list[str] = []
        """The names that `poses.robots` indexes."""
        self.warnings: list[str] = []
        """What a reader had to assume, repair or skip."""
        self.decisions: tuple[Decision, ...] = ()
        """The merges and splits of landmarks that made it what it is."""
        self.joints: tuple[Joint, ...] = ()
        self._next_factor_id = 0
        self._poses, self._landmarks, self._waypoints = _EMPTY[dimension]
        self._scans = _NO_SCANS
        self._factors: dict[Kind, Factors] = {}
        # Additions wait here until the next read, so that adding items one by one stays linear.
        self._pending: list[Table] = []

    def __repr__(self) -> str:
        counts = f"{len(self.poses)} poses, {len(self.landmarks)} landmarks"
        return f"<Graph {self.dimension}D: {counts}, {self.factor_count} factors>"

    @property
    def poses(self) -> Poses:
        self._absorb_pending()
        return self._poses

    @property
    def landmarks(self) -> Landmarks:
        self._absorb_pending()
        return self._landmarks

    @property
    def factors(self) -> Mapping[Kind, Factors]:
        """A table for each kind that the graph has, muted factors included."""
        self._absorb_pending()
        return self._factors

    @property
    def waypoints(self) -> Waypoints:
        self._absorb_pending()
        return self._waypoints

    @property
    def scans(self) -> Scans:
        self._absorb_pending()
        return self._scans

    @property
    def factor_count(self) -> int:
        return sum(len(table) for table in additions(self) if isinstance(table, Factors))

    def add_poses(
        self,
        ids: ArrayLike,
        values: ArrayLike | None = None,
        *,
        stamps: ArrayLike | None = None,
        fixed: ArrayLike = False,
        robot: str | None = None,
        indices: ArrayLike | None = None,
    ) -> None:
        """Declare poses, or tell more about known ones: a guess, a time, or that they are fixed.

        `robot` and `indices` give the name by which a robot knows them.
        """
        poses = _blank_poses(self.dimension, as_ids(ids, "pose").reshape(-1))
        count = len(poses)
        if values is not None:
            guess = as_poses(values, (count, poses.values.shape[1]), "pose", optional=True)
            poses = replace(poses, values=guess)
        if stamps is not None:
            poses = replace(poses, stamps=as_numbers(stamps, (count,), "stamp", optional=True))
        poses = replace(poses, fixed=_as_fixed(fixed, poses))
        if indices is not None:
            if robot is None:
                raise GraphError("indices are a robot's own numbers; pass robot=… as well")
            own = as_column(as_ids(indices, "pose"), (count,), "indices", np.uint64)
            poses = replace(poses, indices=own)
        if robot is not None:
            if robot not in self.robots:
                self.robots.append(robot)
            poses = replace(poses, robots=np.full(count, self.robots.index(robot), np.int32))
        self._pending.append(poses)

    def add_landmarks(
        self, ids: ArrayLike, values: ArrayLike | None = None, *, fixed: ArrayLike = False
    ) -> None:
        """Declare landmarks, or tell more about known ones: a guess, or that they must not move."""
        landmarks = _blank_landmarks(self.dimension, as_ids(ids, "landmark").reshape(-1))
        if values is not None:
            guess = as_numbers(values, landmarks.values.shape, "landmark", optional=True)
            landmarks = replace(landmarks, values=guess)
        self._pending.append(replace(landmarks, fixed=_as_fixed(fixed, landmarks)))

    def add_waypoints(self, poses: ArrayLike, stamps: ArrayLike, offsets: ArrayLike) -> None:
        """Add readings between key frames, each as pose_T_waypoint. See `path`."""
        ids = as_ids(poses, "pose").reshape(-1)
        shape = (len(ids), geometry.POSE_SIZE[self.dimension])
        times = as_numbers(stamps, shape[:1], "stamp")
        self._pending.append(Waypoints(ids, times, as_poses(offsets, shape, "offset")))

    def add_scan(self, pose: int, points: ArrayLike, origin: ArrayLike = (0, 0)) -> None:
        """Attach what a planar laser hit, as rows of (x, y) in the pose's frame.

        `origin` is the laser's place in that frame. Scans cost the solver nothing.
        """
        if self.dimension != 2:
            raise GraphError("scans are planar, and this graph is 3D; use Graph(2)")
        ids = as_column(as_ids(pose, "pose"), (1,), "a scan's pose", np.uint64)
        hits = np.empty(1, object)
        hits[0] = as_points(points)
        self._pending.append(Scans(ids, as_numbers(origin, (1, 2), "origin"), hits))

    def add_table(self, factors: Factors) -> None:
        """Add factors that are already columns, such as another graph's. They keep their ids."""
        factors = checked(factors, self.dimension)
        if len(factors):
            self._claim(factors.ids)
            self._pending.append(factors)

    def extend(self, other: "Graph") -> None:
        """Add all of another graph. Equal ids mean one variable, but factor ids must differ."""
        if other.dimension != self.dimension:
            raise GraphError(f"a {other.dimension}D graph cannot join a {self.dimension}D one")
        if other.factors:
            self._claim(np.sort(np.concatenate([table.ids for table in other.factors.values()])))
        self.robots += [name for name in other.robots if name not in self.robots]
        renumbered = np.array([*map(self.robots.index, other.robots), -1], np.int32)
        poses = replace(other.poses, robots=renumbered[other.poses.robots])
        self._pending += [poses, other.landmarks, other.waypoints, other.scans]
        self._pending += other.factors.values()
        self.warnings += other.warnings
        self.decisions += other.decisions
        self.joints += other.joints

    def set_trust(self, factor_ids: ArrayLike, trust: Trust) -> None:
        """Mute factors, force them into robust solves, or give them back their default."""
        ids = as_ids(factor_ids, "factor").reshape(-1)
        refuse(~self._has_factors(ids), "the graph has no factor {}; check the id", ids)
        code = np.uint8(Trust(trust))
        self._factors = {
            kind: replace(table, trust=np.where(np.isin(table.ids, ids), code, table.trust))
            for kind, table in self.factors.items()
        }

    def copy(self) -> "Graph":
        """Return an independent graph. This is cheap: the read-only columns are shared."""
        self._absorb_pending()
        twin = copy.copy(self)
        twin.robots, twin.warnings, twin._pending = [*self.robots], [*self.warnings], []
        return twin

    def with_values(self, poses: Floats, landmarks: Floats) -> "Graph":
        """Return a copy with another estimate, given in the order of the tables' rows."""
        twin = self.copy()
        shapes = self._poses.values.shape, self._landmarks.values.shape
        twin._poses = replace(self._poses, values=as_column(poses, shapes[0], "poses"))
        twin._landmarks = replace(
            self._landmarks, values=as_column(landmarks, shapes[1], "landmarks")
        )
        return twin

    def filter_factors(self, keep: Callable[[Factors], Mask]) -> "Graph":
        """Return a copy with every variable, and the factors that `keep` marks in each table."""
        twin = self.copy()
        tables = (table.take(keep(table)) for table in self.factors.values())
        twin._factors = {table.kind: table for table in tables if len(table)}
        return twin

    def path(self) -> tuple[Ids, Floats, Floats]:
        """Return pose ids, stamps and map_T_robot along the way.

        A graph with waypoints gives those, each with the id of the pose that carries it, so a log's
        path has exactly its readings. A robot that has no waypoints gives its poses. Where all have
        stamps, one that came late takes its place in its robot's time.
        """
        poses, waypoints = self.poses, self.waypoints
        carriers = poses.rows(waypoints.poses)
        bare = np.flatnonzero(~np.isin(poses.robots, poses.robots[carriers]))
        rows = np.concatenate([bare, carriers])
        order = np.argsort(rows, kind="stable")
        riders = geometry.compose(poses.values[carriers], waypoints.offsets)
        stamps = np.concatenate([poses.stamps[bare], waypoints.stamps])
        values = np.concatenate([poses.values[bare], riders])
        if not np.isnan(stamps).any():
            order = order[np.lexsort((stamps[order], poses.robots[rows[order]]))]
        return poses.ids[rows[order]], stamps[order], values[order]

    def describe_pose(self, row: int) -> str:
        """Name a row of `poses` as the user knows it."""
        poses = self.poses
        if poses.robots[row] < 0:
            top, index = divmod(int(poses.ids[row]), 2**56)
            key = f" ({chr(top)}{index})" if chr(top) in string.ascii_letters else ""
            return f"pose {poses.ids[row]}{key}"
        return f"pose {poses.indices[row]} of robot {self.robots[poses.robots[row]]!r}"

    def _claim(self, ids: Ids) -> None:
        """Reserve factor ids, all or none."""
        if (
            not self._next_factor_id <= int(ids[0]) <= int(ids[-1]) < MADE_IDS
            or not (ids[1:] > ids[:-1]).all()
        ):
            repeated = np.ones(len(ids), bool)
            repeated[np.unique(ids, return_index=True)[1]] = False
            reason = "factor id {} is already in use; give each factor its own"
            refuse(repeated | self._has_factors(ids), reason, ids)
        own = ids[ids >> np.uint64(61) != MADE_IDS >> 61] if ids[-1] >= MADE_IDS else ids
        self._next_factor_id = max(self._next_factor_id, int(own.max(initial=0)) + 1)

    def _has_factors(self, ids: Ids) -> Mask:
        tables = [*self._factors.values(), *self._pending]
        known = [table.ids for table in tables if isinstance(table, Factors)]
        return np.isin(ids, np.concatenate([ids[:0], *known]))

    def _absorb_pending(self) -> None:
        if not self._pending:
            return
        pending = self._pending
        poses = Poses.concatenate([self._poses, *(t for t in pending if isinstance(t, Poses))])
        landmarks = Landmarks.concatenate(
            [self._landmarks, *(t for t in pending if isinstance(t, Landmarks))]
        )
        waypoints = [table for table in pending if isinstance(table, Waypoints)]
        scans = [table for table in pending if isinstance(table, Scans)]
        factors = [table for table in pending if isinstance(table, Factors)]

        pose_ids = [poses.ids, *(t.pose_ids for t in factors), *(t.poses for t in waypoints)]
        pose_ids += [table.poses for table in scans]
        landmark_ids = [landmarks.ids, *(t.landmark_ids[t.has_variables] for t in factors)]
        self._poses = _overlaid(_blank_poses(self.dimension, _distinct(pose_ids)), poses)
        if any(ids.size for ids in landmark_ids):
            self._landmarks = _overlaid(
                _blank_landmarks(self.dimension, _distinct(landmark_ids)), landmarks
            )
        self._waypoints = Waypoints.concatenate([self._waypoints, *filter(len, waypoints)])
        self._scans = Scans.concatenate([self._scans, *filter(len, scans)])
        factors = [*self._factors.values(), *factors]
        by_kind = {kind: [table for table in factors if table.kind is kind] for kind in Kind}
        self._factors = {kind: Factors.concatenate(same) for kind, same in by_kind.items() if same}
        self._pending = []


def additions(graph: Graph) -> list[Table]:
    """Return all that a graph holds, unsorted. Of two words on a variable, the later counts."""
    return [
        graph._poses,
        graph._landmarks,
        graph._waypoints,
        graph._scans,
        *graph._factors.values(),
        *graph._pending,
    ]


def with_tables(graph: Graph, *tables: Table) -> Graph:
    """Return a copy in which sound tables replace those of their type or kind."""
    twin, factors = graph.copy(), dict(graph.factors)
    for table in tables:
        if isinstance(table, Factors):
            factors[table.kind] = table
        else:
            setattr(twin, f"_{type(table).__name__.lower()}", table)
    twin._factors = {kind: factors[kind] for kind in Kind if len(factors.get(kind, ()))}
    return twin


def _as_fixed(fixed: ArrayLike, variables: Variables) -> Mask:
    mask = as_column(fixed, (len(variables),), "fixed", bool)
    reason = f"{variables.noun} {{}} is fixed but has no value; give the value to hold it at"
    refuse(mask & np.isnan(variables.values[:, 0]), reason, variables.ids)
    return mask


def _distinct(ids: Iterable[Ids]) -> Ids:
    """Like np.unique, which hashes and is several times slower on ids that are nearly in order."""
    ordered = np.sort(np.concatenate([column.ravel() for column in ids]))
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return ordered[first]


def _overlaid(blank: T, told: T) -> T:
    """Fill a blank table with what was told of each variable. The last word counts."""
    stated = {"values": ~np.isnan(told.values[:, 0]), "fixed": told.fixed}
    if isinstance(told, Poses):
        named = told.robots >= 0
        stated |= {"stamps": ~np.isnan(told.stamps), "robots": named, "indices": named}
    rows = np.searchsorted(blank.ids, told.ids)
    columns = {}
    for name, given in stated.items():
        columns[name] = getattr(blank, name).copy()
        columns[name][rows[given]] = getattr(told, name)[given]
    return replace(blank, **columns)


def _blank_poses(dimension: int, ids: Ids) -> Poses:
    count = len(ids)
    values = np.full((count, geometry.POSE_SIZE[dimension]), np.nan)
    stamps, robots = np.full(count, np.nan), np.full(count, -1, np.int32)
    return Poses(ids, values, np.zeros(count, bool), stamps, robots, ids)


def _blank_landmarks(dimension: int, ids: Ids) -> Landmarks:
    return Landmarks(ids, np.full((len(ids), dimension), np.nan), np.zeros(len(ids), bool))


_NO_IDS = np.empty(0, np.uint64)
_NO_SCANS = Scans(_NO_IDS, np.empty((0, 2)), np.empty(0, object))
_EMPTY = {
    d: (
        _blank_poses(d, _NO_IDS),
        _blank_landmarks(d, _NO_IDS),
        Waypoints(_NO_IDS, np.empty(0), np.empty((0, size))),
    )
    for d, size in geometry.POSE_SIZE.items()
}
