"""GTSAM's Levenberg-Marquardt, from the same start and with the same anchors as `eif`.

GTSAM takes a pose residual's Lie logarithm, so its minimum differs slightly from that of our chi2.
"""

from typing import Any

import gtsam
import numpy as np

from graphslam.arrays import Floats
from graphslam.engines import gtsam_model
from graphslam.engines.native import run
from graphslam.graph import Graph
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
    problem, d = gauge.problem, gauge.problem.dimension
    factors = gtsam_model.to_factors(problem, keys)
    for node in np.union1d(gauge.anchors, np.flatnonzero(problem.fixed)).tolist():
        is_pose = node < problem.pose_count
        held = gauge.held[node, gtsam_model.TANGENT_ORDER[d] if is_pose else slice(d)]
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.where(held, 1e-8, 1e8))
        prior = getattr(gtsam, f"PriorFactor{'Pose' if is_pose else 'Point'}{d}")
        factors.add(prior(keys[node], gtsam_model.to_value(problem, node, state[node]), noise))
    return factors


def _descend(gauge: Gauge, state: Floats, options: Options, watch: Stopwatch) -> Descent:
    problem = gauge.problem
    solver = gtsam.LevenbergMarquardtOptimizer(
        anchored_factors(gauge, state), gtsam_model.to_values(problem, state)
    )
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
    solved = gtsam_model.from_values(problem, solver.values(), list(range(len(state))))
    whole = gauge.held.all(axis=1)
    solved[whole] = state[whole]
    return Descent(solved, problem.evaluate(solved), tuple(costs), termination, reason)
