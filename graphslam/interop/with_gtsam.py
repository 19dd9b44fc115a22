"""GTSAM's NonlinearFactorGraph and Values."""

from typing import Any

import gtsam
import numpy as np

from graphslam.arrays import Floats
from graphslam.engines.gtsam_batch import anchored_factors
from graphslam.engines.gtsam_model import GtsamModel, from_pose, residual_order
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.initialize.reckoning import complete
from graphslam.model.errors import GraphError
from graphslam.model.losses import Cauchy, Huber, Loss
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem

# Each class of factor: its kind, its dimension, and how to get its measurement.
_FACTORS: dict[str, tuple[Kind, int, Any]] = {
    **{
        f"BetweenFactorPose{d}": (Kind.RELATIVE_POSE, d, lambda f: from_pose(f.measured()))
        for d in (2, 3)
    },
    **{f"PriorFactorPose{d}": (Kind.POSE_PRIOR, d, lambda f: from_pose(f.prior())) for d in (2, 3)},
    **{f"RangeFactor{d}D": (Kind.RANGE, d, lambda f: f.measured()) for d in (2, 3)},
    "BearingFactor2D": (Kind.BEARING, 2, lambda f: f.measured().theta()),
    "BearingRangeFactor2D": (
        Kind.RANGE_BEARING,
        2,
        lambda f: [f.measured().range(), f.measured().bearing().theta()],
    ),
    "PoseTranslationPrior2D": (Kind.POSITION_PRIOR, 2, lambda f: f.measured()),
    "PoseTranslationPrior3D": (Kind.POSITION_PRIOR, 3, lambda f: f.measured()),
    "GPSFactor": (Kind.POSITION_PRIOR, 3, lambda f: f.measurementIn()),
}


def to_gtsam(graph: Graph) -> tuple[Any, Any]:
    """Return factors and values, with a tight prior on each anchor so that GTSAM can solve them.

    Keys are our ids. Where a landmark's id is also a pose's, all landmarks get the symbol L.
    Variables of other types get the symbol V, and count up.
    """
    landmarks = graph.landmarks.ids.tolist()
    if np.isin(graph.landmarks.ids, graph.poses.ids).any():
        landmarks = [gtsam.symbol("l", landmark) for landmark in landmarks]
    problem, keys = Problem.of(graph), [*graph.poses.ids.tolist(), *landmarks]
    keys += [gtsam.symbol("v", place) for place in range(problem.node_count - len(keys))]
    state = complete(problem)
    factors = anchored_factors(Gauge.of(problem, state), state, keys)
    return factors, GtsamModel(problem, state, keys).values()


def from_gtsam(factors: Any, values: Any = None) -> Graph:
    """Return a graph whose ids are GTSAM's keys, and whose factor ids are places in `factors`."""
    present = {place: factors.at(place) for place in range(factors.size()) if factors.exists(place)}
    graph = None
    for place, factor in present.items():
        if type(factor).__name__ not in _FACTORS:
            raise GraphError(
                f"{type(factor).__name__} has no equal here; use {', '.join(_FACTORS)}", place
            )
        kind, dimension, measurement = _FACTORS[type(factor).__name__]
        order = residual_order(kind, dimension, kind.residual_size(dimension))
        graph, keys = graph or Graph(dimension), factor.keys()
        if kind.links_poses and abs(keys[1] - keys[0]) == 1:
            kind = Kind.ODOMETRY
        try:
            information, loss = _noise(factor.noiseModel())
            other = None if kind.is_prior else keys[1]
            graph.add_factors(
                kind,
                keys[0],
                other,
                measurement(factor),
                information=information[order][:, order],
                loss=loss,
                ids=place,
            )
        except GraphError as error:
            raise GraphError(error.reason, place) from None
    if graph is None:
        raise GraphError("the factor graph is empty; add factors")
    if values is not None:
        pose_at = values.atPose2 if graph.dimension == 2 else values.atPose3
        poses, landmarks = graph.poses.ids.tolist(), graph.landmarks.ids.tolist()
        for key in filter(values.exists, poses):
            graph.add_poses(key, from_pose(pose_at(key)))
        for key in filter(values.exists, landmarks):
            graph.add_landmarks(key, values.atVector(key))
    return graph


def _noise(model: Any) -> tuple[Floats, Loss | None]:
    loss: Loss | None = None
    if isinstance(model, gtsam.noiseModel.Robust):
        estimator, model, far = model.robust(), model.noise(), 1e6
        weight = estimator.weight(far)  # the scale is not exposed, but follows from a weight
        if isinstance(estimator, gtsam.noiseModel.mEstimator.Huber):
            loss = Huber(far * weight)
        elif isinstance(estimator, gtsam.noiseModel.mEstimator.Cauchy):
            loss = Cauchy(far / (1 / weight - 1) ** 0.5)
        else:
            raise GraphError(
                f"the loss {type(estimator).__name__} has no equal here; use Huber or Cauchy"
            )
    if model.isConstrained():
        return np.diag(np.maximum(model.sigmas(), 1e-8) ** -2.0), loss
    return model.information(), loss
