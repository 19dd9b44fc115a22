"""Gauss-Newton with a line search, and damping where that is not enough."""

import math
from dataclasses import dataclass, replace

import numpy as np

from graphslam.arrays import Floats
from graphslam.eif.gauge import Gauge
from graphslam.eif.problem import Linearization
from graphslam.options import Options
from graphslam.result import Termination
from graphslam.sparse.cholesky import Cholesky
from graphslam.stopwatch import Stopwatch

NEGLIGIBLE_COST = 1e-18
LEAST_REACH_M = 100.0
SHARES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)
DAMPINGS = (0.0, 1e-9, 1e-6, 1e-3, 1.0, 1e3)


@dataclass(frozen=True)
class Descent:
    state: Floats
    chi2: float
    costs: tuple[float, ...]
    termination: Termination
    reason: str


def descend(
    gauge: Gauge, state: Floats, options: Options, watch: Stopwatch | None = None
) -> Descent:
    """Step downhill until a step promises next to nothing. The cost never rises."""
    watch = watch or Stopwatch()
    factor = Cholesky(gauge.structure, gauge.problem.block_size)
    current = gauge.linearize(state)
    watch.lap("construct")
    costs = [current.cost]
    # Along a direction that is left free, or nearly so, a step can be of any length.
    longest = math.inf if gauge.free is None else max(np.ptp(state, axis=0).max(), LEAST_REACH_M)

    def stop(termination: Termination, reason: str) -> Descent:
        return Descent(current.state, current.chi2, tuple(costs), termination, reason)

    if not math.isfinite(current.cost):
        return stop(Termination.DIVERGED, "the cost at the start is not finite")
    for iteration in range(1, options.max_iterations + 1):
        enough = options.tolerance * current.cost + NEGLIGIBLE_COST
        for damping in DAMPINGS:
            step = _step(factor, current, damping, watch)
            settled = abs(float(np.einsum("ij,ij->", step, current.xi))) <= enough
            if gauge.free is not None:
                step *= longest / max(np.abs(step).max(), longest)
            better = _search(gauge, current, step, SHARES[:1] if settled else SHARES)
            watch.lap("construct")
            if better or settled:
                break
        if better:
            current = better
            costs.append(current.cost)
            if options.progress:
                options.progress(iteration, current.cost)
        if settled:
            reason = f"a step lowers the cost by less than {options.tolerance:g} of it"
            return stop(Termination.CONVERGED, reason)
        if not better:
            return stop(Termination.CONVERGED, "no step, however short, lowers the cost")
    return stop(Termination.MAX_ITERATIONS, f"the cost still fell after {len(costs) - 1} steps")


def _step(factor: Cholesky, linear: Linearization, damping: float, watch: Stopwatch) -> Floats:
    omega = linear.omega
    if damping:
        boost = 1 + damping * np.eye(omega.diagonal.shape[1])
        omega = replace(omega, diagonal=omega.diagonal * boost)
    factor.factorize(omega)
    watch.lap("factorize")
    step = factor.solve(linear.xi)
    watch.lap("solve")
    return step


def _search(
    gauge: Gauge, current: Linearization, step: Floats, shares: tuple[float, ...]
) -> Linearization | None:
    """Return the longest share of the step that lowers the cost."""
    for share in shares:
        trial = gauge.linearize(gauge.problem.moved(current.state, share * step))
        if trial.cost < current.cost:
            return trial
    return None
