"""Our factors and values as GTSAM's.

Relative poses, priors, and planar ranges and bearings become GTSAM's own factors. Whatever it
has no equal of becomes a custom factor that calls our residual.
"""

from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.model.losses import CAUCHY, HUBER
from graphslam.solver.problem import Problem, Term

# Our tangent coordinates in GTSAM's order, which puts rotation first in 3D.
TANGENT_ORDER = {2: [0, 1, 2], 3: [3, 4, 5, 0, 1, 2]}
Keys = Sequence[int]  # GTSAM's key for each node
NODES = range(2**62)


def residual_order(kind: Kind, dimension: int) -> list[int]:
    """Our residual's rows in GTSAM's order. The same list takes GTSAM's back to ours."""
    if kind.measures_pose:
        return TANGENT_ORDER[dimension]
    if kind is Kind.RANGE_BEARING and dimension == 2:
        return [1, 0]
    return list(range(kind.residual_size(dimension)))


def to_value(problem: Problem, node: int, row: Floats) -> Any:
    return _to_pose(row) if node < problem.pose_count else row[: problem.dimension].copy()


def to_values(problem: Problem, state: Floats, keys: Keys = NODES) -> Any:
    values = gtsam.Values()
    for node, row in enumerate(state):
        values.insert(keys[node], to_value(problem, node, row))
    return values


def from_values(problem: Problem, values: Any, nodes: list[int], keys: Keys = NODES) -> Floats:
    d = problem.dimension
    state = np.tile(geometry.identity(d), (len(nodes), 1))
    for row, node in zip(state, nodes, strict=True):
        if node >= problem.pose_count:
            row[:d] = values.atVector(keys[node])
        else:
            row[:] = from_pose((values.atPose2 if d == 2 else values.atPose3)(keys[node]))
    return state


def from_pose(pose: Any) -> list[float]:
    if isinstance(pose, gtsam.Pose2):
        return [pose.x(), pose.y(), pose.theta()]
    return [*pose.translation(), *pose.rotation().toQuaternion().coeffs()]


def to_factors(problem: Problem, keys: Keys) -> Any:
    factors = gtsam.NonlinearFactorGraph()
    for term in problem.terms:
        order = residual_order(term.kind, problem.dimension)
        information = term.information[:, order][:, :, order]
        # An eigenvalue square root exists for singular matrices too, unlike GTSAM's Cholesky.
        values, vectors = np.linalg.eigh(information)
        roots = np.linalg.qr(np.sqrt(values.clip(0))[:, :, None] * vectors.mT, mode="r")
        roots *= np.copysign(1, np.einsum("nii->ni", roots))[:, :, None]  # as a Cholesky factor's
        for f, root in enumerate(roots):
            noise = gtsam.noiseModel.Gaussian.SqrtInformation(root, False)
            estimators = gtsam.noiseModel.mEstimator
            if loss := {HUBER: estimators.Huber, CAUCHY: estimators.Cauchy}.get(
                int(term.losses[f])
            ):
                noise = gtsam.noiseModel.Robust.Create(loss.Create(term.loss_scales[f]), noise)
            factors.add(
                _native(problem, term, f, noise, keys) or _custom(problem, term, f, noise, keys)
            )
    return factors


def _to_pose(row: Floats) -> Any:
    if len(row) == 3:
        return gtsam.Pose2(*row)
    return gtsam.Pose3(gtsam.Rot3.Quaternion(row[6], *row[3:6]), row[:3].copy())


def _native(problem: Problem, term: Term, f: int, noise: Any, names: Keys) -> Any:
    d, kind, z, keys = (
        problem.dimension,
        term.kind,
        term.measurements[f],
        [names[n] for n in term.nodes[f]],
    )
    if kind.links_poses:
        return getattr(gtsam, f"BetweenFactorPose{d}")(*keys, _to_pose(z), noise)
    if (term.mountings[f] != geometry.identity(d)).any():
        return None
    if kind is Kind.POSE_PRIOR:
        return getattr(gtsam, f"PriorFactorPose{d}")(*keys, _to_pose(z), noise)
    if kind is Kind.POSITION_PRIOR:
        place = _to_pose(np.append(z, geometry.identity(d)[d:]))
        return getattr(gtsam, f"PoseTranslationPrior{d}D")(*keys, place, noise)
    if kind is Kind.RANGE:
        return getattr(gtsam, f"RangeFactor{d}D")(*keys, z[0], noise)
    if d == 2 and kind is Kind.BEARING:
        return gtsam.BearingFactor2D(*keys, gtsam.Rot2(z[0]), noise)
    if d == 2 and kind is Kind.RANGE_BEARING:
        return gtsam.BearingRangeFactor2D(*keys, gtsam.Rot2(z[1]), z[0], noise)
    return None


def _custom(problem: Problem, term: Term, f: int, noise: Any, keys: Keys) -> Any:
    d, nodes = problem.dimension, term.nodes[f].tolist()
    one = term.take(slice(f, f + 1)).with_nodes(np.arange(len(nodes))[None].copy())
    rows = residual_order(term.kind, d)

    def residual(_: Any, values: Any, jacobians: list[Floats] | None) -> Floats:
        errors, slopes = one.linearize(from_values(problem, values, nodes, keys))
        if jacobians is not None:
            for end, node in enumerate(nodes):
                columns = TANGENT_ORDER[d] if node < problem.pose_count else list(range(d))
                jacobians[end] = np.asfortranarray(slopes[0, end][rows][:, columns])
        return errors[0, rows]

    return gtsam.CustomFactor(noise, [keys[node] for node in nodes], residual)
