"""GTSAM's Levenberg-Marquardt, from the same start and with the same anchors as `eif`.

GTSAM takes a pose residual's Lie logarithm, so its minimum differs slightly from that of our chi2.
"""

from typing import Any

import gtsam
import numpy as np

from graphslam.arrays import Floats
from graphslam.engines import gtsam_model
from graphslam.engines.native import run
from graphslam.factors.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.result import Result, Termination
from graphslam.solver.descent import NEGLIGIBLE_COST, Descent
from graphslam.solver.gauge import Gauge
from graphslam.solver.options import Options
from graphslam.solver.stopwatch import Stopwatch


def optimize(graph: Graph, options: Options) -> Result:
    if graph.joints:
        raise GraphError("GTSAM has no factor for what marginalising left; use eif, or thin=True")
    return run("gtsam", _descend, graph, options)


def anchored_factors(
    gauge: Gauge, state: Floats, keys: gtsam_model.Keys = gtsam_model.NODES
) -> Any:
    """Return the problem's factors, and a constraint for each variable that is held."""
    model = gtsam_model.GtsamModel(gauge.problem, state, keys)
    factors, held = model.factors(), gauge.held & ~gauge.problem.layout.padding()
    for node in np.flatnonzero(held.any(axis=1)).tolist():
        factors.add(model.holding(node, held[node]))
    return factors


def _descend(gauge: Gauge, state: Floats, options: Options, watch: Stopwatch) -> Descent:
    problem, model = gauge.problem, gtsam_model.GtsamModel(gauge.problem, state)
    solver = gtsam.LevenbergMarquardtOptimizer(anchored_factors(gauge, state), model.values())
    watch.lap("convert")
    costs = [2 * solver.error()]
    termination, reason = Termination.MAX_ITERATIONS, "the cost still fell at the last step"
    for iteration in range(1, options.max_iterations + 1):
        solver.iterate()
        costs.append(2 * solver.error())
        if options.progress:
            options.progress(iteration, costs[-1])
        if not np.isfinite(costs[-1]):
            termination, reason = Termination.DIVERGED, "the cost is not finite"
            break
        if costs[-2] - costs[-1] <= options.tolerance * costs[-1] + NEGLIGIBLE_COST:
            termination = Termination.CONVERGED
            reason = f"a step lowers the cost by less than {options.tolerance:g} of it"
            break
    watch.lap("solve")
    solved = model.state_of(solver.values(), np.arange(len(state)))
    whole = gauge.held.all(axis=1)
    solved[whole] = state[whole]
    return Descent(solved, problem.evaluate(solved), tuple(costs), termination, reason)
