"""GTSAM's NonlinearFactorGraph and Values."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from graphslam.arrays import Floats, Ids
from graphslam.engines.gtsam_batch import anchored_factors
from graphslam.engines.gtsam_model import GtsamModel
from graphslam.factors.graph import Graph
from graphslam.factors.kinds import Kind
from graphslam.initialize.reckoning import complete
from graphslam.interop.gtsam_factors import (
    COUNTERPARTS,
    EQUALITIES,
    Gathered,
    feasible_value,
    value_at,
)
from graphslam.model.checks import FactorOptions, as_factors
from graphslam.model.errors import GraphError
from graphslam.model.graph import variables_of
from graphslam.model.losses import CAUCHY, HUBER, SCALED, SQUARED
from graphslam.model.types import POSE
from graphslam.model.validation import refuse
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem

_HARD_SIGMA = 1e-8  # in metres or radians, for a hard constraint: far below any sensor's noise
_FAR = 1e6  # standard deviations, beyond the scale of any loss
# GTSAM hides the scale of a loss. Each of these finds it from the weight of a far residual.
_LOSSES: dict[str, tuple[int, Any]] = {
    "Null": (SQUARED, lambda weight: 1.0),
    "Huber": (HUBER, lambda weight: _FAR * weight),
    "Cauchy": (CAUCHY, lambda weight: _FAR / (1 / weight - 1) ** 0.5),
    "DCS": (SCALED, lambda weight: _FAR / (2 / weight**0.5 - 1) ** 0.5),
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
    classes: dict[str, dict[int, Any]] = defaultdict(dict)
    for place in filter(factors.exists, range(factors.size())):
        factor = factors.at(place)
        classes[type(factor).__name__][place] = factor
    graph = Graph(_dimension(classes))
    for name, members in classes.items():
        if name in COUNTERPARTS:
            _add_class(graph, name, members, factors.size())
    if values is not None:
        _add_values(graph, values)
    for name in classes.keys() & EQUALITIES.keys():
        held = EQUALITIES[name]
        for place, factor in classes[name].items():
            with _blaming([place]):
                feasible, (key,) = feasible_value(factor, held), factor.keys()
                scaled = held.variable.manifold(graph.dimension).is_scale
                for variable in (POSE, held.variable) if scaled else (held.variable,):
                    value = value_at(feasible, key, variable, graph.dimension, scaled=scaled)
                    graph.add_variables(variable, key, value, fixed=True)
    return graph


def _dimension(classes: dict[str, dict[int, Any]]) -> int:
    dimensions = set()
    for name, members in classes.items():
        if (known := COUNTERPARTS.get(name) or EQUALITIES.get(name)) is None:
            cure = "write its residual as a function for graphslam.factor_type"
            raise GraphError(f"{name} has no equal here; {cure}", min(members))
        dimensions.add(known.dimension)
        if len(dimensions) > 1:
            raise GraphError(f"{name} mixes 2D and 3D factors; convert each apart", min(members))
    if not dimensions:
        raise GraphError("the factor graph is empty; add factors")
    return dimensions.pop()


def _add_class(graph: Graph, name: str, members: dict[int, Any], count: int) -> None:
    """Where one factor becomes two, the second's id is `count` more."""
    counterpart, places = COUNTERPARTS[name], np.array(list(members), np.uint64)
    keys, numbers, noises = [], [], []
    known: dict[Any, tuple[Floats, int, float]] = {}  # most graphs share a few noise models
    try:
        for factor in members.values():
            if (model := factor.noiseModel()) not in known:
                known[model] = _noise(model)
            noises.append(known[model])
            numbers.append(counterpart.numbers(factor))
            keys.append(factor.keys())
    except GraphError as error:
        raise GraphError(error.reason, int(places[len(keys)])) from None
    information, losses, scales = zip(*noises, strict=True)
    with _blaming(places):
        sizes = np.array([len(matrix) for matrix in information])
        size = counterpart.error_size or counterpart.kind.residual_size(graph.dimension)
        refuse(sizes != size, f"{name} has noise of dimension {{}}; it needs {size}", sizes)
        rows = np.array(numbers, float).reshape(len(places), -1)
        gathered = places, np.array(keys, np.uint64), rows, np.array(information)
        parts = counterpart.convert(Gathered(counterpart.kind, graph.dimension, *gathered))
        reason = f"{name} is two factors here, which cannot share a loss; remove the loss"
        refuse((np.array(losses) != SQUARED) & (len(parts) > 1), reason)
    for k, part in enumerate(parts):
        _add_part(graph, part, places + np.uint64(k * count), np.array(losses), np.array(scales))


def _add_part(graph: Graph, part: Gathered, ids: Ids, losses: Any, scales: Floats) -> None:
    shares = {part.kind: np.ones(len(ids), bool)}
    if part.kind.links_poses:
        steps = np.ptp(part.keys, axis=1) == 1
        shares = {Kind.ODOMETRY: steps, Kind.RELATIVE_POSE: ~steps}
    for kind, rows in shares.items():
        options: FactorOptions = {"information": part.information[rows], "ids": ids[rows]}
        if part.mountings is not None:
            options["mounting"] = part.mountings[rows]
        with _blaming(part.places[rows]):
            ends = list(part.keys[rows].T)
            table = as_factors(kind, graph.dimension, ends, part.numbers[rows], options, 0)
            graph.add_table(replace(table, losses=losses[rows], loss_scales=scales[rows]))
    if part.known_landmarks is not None:
        graph.add_landmarks(part.keys[:, -1], part.known_landmarks, fixed=True)


def _add_values(graph: Graph, values: Any) -> None:
    d, tables = graph.dimension, variables_of(graph)
    scaled = {k for table in tables if table.kind.manifold(d).is_scale for k in table.ids.tolist()}
    for table in tables:
        keys, guesses = list(filter(values.exists, table.ids[~table.fixed].tolist())), []
        for key in keys:
            try:
                guesses.append(value_at(values, key, table.kind, d, scaled=key in scaled))
            except RuntimeError:
                raise GraphError(
                    f"the value of key {gtsam.DefaultKeyFormatter(key)} is no {d}D {table.noun}, "
                    "as its factors need; check the keys"
                ) from None
        if keys:
            graph.add_variables(table.kind, np.array(keys, np.uint64), guesses)


@contextmanager
def _blaming(places: Any) -> Iterator[None]:
    try:
        yield
    except GraphError as error:
        raise GraphError(error.reason, int(places[error.item or 0])) from None


def _noise(model: Any) -> tuple[Floats, int, float]:
    """Return the information, the loss and its scale."""
    loss, scale = SQUARED, 1.0
    if isinstance(model, gtsam.noiseModel.Robust):
        estimator, model = model.robust(), model.noise()
        if (name := type(estimator).__name__) not in _LOSSES:
            raise GraphError(f"the loss {name} has no equal here; use Huber, Cauchy or DCS")
        loss, scale_of = _LOSSES[name]
        scale = scale_of(estimator.weight(_FAR))
    if model.isConstrained():
        return np.diag(np.maximum(model.sigmas(), _HARD_SIGMA) ** -2.0), loss, scale
    return model.information(), loss, scale
