"""GTSAM's iSAM2, started from a solved graph and extended by updates that hang on to it."""

from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ids, Mask
from graphslam.engines import gtsam_model
from graphslam.engines.gtsam_batch import anchored_factors
from graphslam.factors.graph import Graph
from graphslam.factors.recasting import as_range_bearing
from graphslam.initialize.landmarks import whole_sightings
from graphslam.initialize.reckoning import complete
from graphslam.model.graph import variables_of
from graphslam.solver.anchors import tied_nodes
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from graphslam.sparse.adjacency import components

RELINEARIZE_EVERY = 5  # updates; more often costs time, and gains little
NEAREST_M = 0.1  # a bearing from the robot's origin means little for a point closer than this
JOINT_POSES = 64  # one query for many shares the walk through the tree, and is 8 times as fast
_LANDMARK_KEYS = 2**63  # and up; the ids of poses are their keys, and must lie below


class IsamFailure(Exception):
    """The object is unusable from here on."""


class Isam:
    """The solver is built when the first update fits, as that costs more than a full solve."""

    def __init__(self, solved: Graph, *, qr: bool) -> None:
        self._qr = qr
        self._solver: Any = None
        self._dimension = solved.dimension
        problem = Problem.of(solved)
        self._gauge = Gauge.of(problem).examined(problem.guess)
        self._landmark_keys: dict[int, int] = {}
        self._first_keys = self._keys(solved)
        self._parts = dict(zip(self._first_keys, problem.parts.tolist(), strict=False))
        self._anchored = set(problem.parts[self._gauge.anchors].tolist())

    def add(self, update: Graph) -> bool:
        """Take in an update, or return False, after which only reading is allowed.

        That is the case if it starts or joins a part, fixes or frees a variable, ties down a part
        that we anchor, or leaves anything undetermined, and in a map with other types of variable.
        """
        problem, keys = Problem.of(update), self._keys(update)
        if not (problem.layout.is_classic and self._gauge.problem.layout.is_classic):
            return False
        parts = np.array([self._parts.get(key, -1) for key in keys], np.int64)
        known = parts >= 0
        if self._gauge.free is not None or problem.fixed.any() or not _hangs_on(problem, known):
            return False
        if any(table.freed.any() for table in variables_of(update)):
            return False
        inherited = np.full(len(keys), -1)
        inherited[problem.parts[known]] = parts[known]
        inherited = inherited[problem.parts]
        anchored = self._anchored.intersection(inherited[tied_nodes(problem)].tolist())
        if anchored or (inherited[known] != parts[known]).any():
            return False

        try:
            solver = self._solver = self._solver or self._build()
            guess = np.tile(geometry.identity(self._dimension), (len(keys), 1))
            guess[~known] = np.nan
            for node in np.flatnonzero(known[: problem.pose_count]).tolist():
                guess[node] = self._pose(keys[node])
            start, values = complete(replace(problem, guess=guess)), gtsam.Values()
            model = gtsam_model.GtsamModel(_with_native_sightings(problem), start, keys)
            for node in np.flatnonzero(~known).tolist():
                values.insert(keys[node], model.value(node))
            solver.update(model.factors(), values)
        except (RuntimeError, IndexError, ValueError) as error:
            raise IsamFailure(str(error)) from None
        self._parts.update(zip(keys, inherited.tolist(), strict=True))
        return True

    def has_landmarks(self, ids: Ids) -> Mask:
        return np.array([landmark in self._landmark_keys for landmark in ids.tolist()], bool)

    def read_few(self, graph: Graph) -> Graph:
        """Return a small graph of known variables with their estimates as its values."""
        keys, count = self._keys(graph), len(graph.poses)
        point = self._solver.calculateEstimateVector
        try:
            poses, points = list(map(self._pose, keys[:count])), list(map(point, keys[count:]))
        except RuntimeError as error:
            raise IsamFailure(str(error)) from None
        return graph.with_values(np.array(poses), np.reshape(points, (-1, self._dimension)))

    def marginals(self, pose_ids: Ids) -> tuple[Floats, Floats]:
        """Return the values and covariances of a few poses."""
        assert self._solver
        order, keys = gtsam_model.TANGENT_ORDER[self._dimension], pose_ids.tolist()
        try:
            values = np.array([self._pose(key) for key in keys])
            blocks = []
            for group in (keys[k : k + JOINT_POSES] for k in range(0, len(keys), JOINT_POSES)):
                joint = self._solver.jointMarginalCovariance(group)
                blocks += [joint.at(key, key) for key in group]
        except RuntimeError as error:
            raise IsamFailure(str(error)) from None
        return _finite(values), np.array(blocks)[:, order][:, :, order]

    def read(self, graph: Graph) -> Graph:
        """Return `graph`, which must be all that was added, with the estimate as its values."""
        assert self._solver
        try:
            values = self._solver.calculateEstimate()
        except RuntimeError as error:
            raise IsamFailure(str(error)) from None
        if self._dimension == 2:
            poses = gtsam.utilities.extractPose2(values)
        else:
            rows = gtsam.utilities.extractPose3(values)
            poses = geometry.from_matrix(rows[:, :9].reshape(-1, 3, 3), rows[:, 9:])
        keys = map(self._landmark_keys.__getitem__, graph.landmarks.ids.tolist())
        points = np.array([values.atVector(key) for key in keys]).reshape(-1, self._dimension)
        return graph.with_values(_finite(poses), _finite(points))

    def _keys(self, graph: Graph) -> list[int]:
        known = self._landmark_keys
        landmarks = graph.landmarks.ids.tolist()
        keys = [known.setdefault(landmark, _LANDMARK_KEYS + len(known)) for landmark in landmarks]
        return [*graph.poses.ids.tolist(), *keys]

    def _pose(self, key: int) -> list[float]:
        estimate = getattr(self._solver, f"calculateEstimatePose{self._dimension}")
        return gtsam_model.from_pose(estimate(key))

    def _build(self) -> Any:
        settings, problem = gtsam.ISAM2Params(), self._gauge.problem
        settings.setFactorization("QR" if self._qr else "CHOLESKY")
        settings.relinearizeSkip = RELINEARIZE_EVERY
        solver = gtsam.ISAM2(settings)
        gauge = replace(self._gauge, problem=_with_native_sightings(problem))
        solver.update(
            anchored_factors(gauge, problem.guess, self._first_keys),
            gtsam_model.GtsamModel(problem, problem.guess, self._first_keys).values(),
        )
        return solver


def _with_native_sightings(problem: Problem) -> Problem:
    """Recast planar sightings as the one type that GTSAM evaluates without calling into Python.

    iSAM2 relinearises old factors again and again. Full solves use the exact factors.
    """
    terms = []
    for term in problem.terms:
        if problem.dimension == 2 and term.kind.places_landmark:
            recast = as_range_bearing(term)
            far = (recast.measurements[:, 0] > NEAREST_M) | (recast is term)
            terms += [recast] if far.all() else [recast.take(far), term.take(~far)]
        else:
            terms.append(term)
    return replace(problem, terms=[term for term in terms if len(term)])


def _hangs_on(update: Problem, known: Mask) -> bool:
    """Whether relative poses lead to each new pose, and each new landmark is seen whole."""
    bodies, reached = components(update.node_count, update.pose_edges), np.zeros_like(known)
    reached[bodies[known]] = True
    if update.node_count > update.pose_count:
        reached[whole_sightings(update)[0][:, 1]] = True
    return bool(reached[bodies].all())


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise IsamFailure("the estimate is not finite")
    return values
