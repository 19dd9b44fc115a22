"""Gauss-Newton with a line search, and damping where that is not enough."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from graphslam.arrays import Floats
from graphslam.eif.gauge import Gauge
from graphslam.eif.problem import Linearization
from graphslam.options import Options
from graphslam.result import Termination
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.reuse import affordable_rounds, inner, solve_with_old_factor
from graphslam.stopwatch import Stopwatch

NEGLIGIBLE_COST = 1e-18
LEAST_REACH_M = 100.0
CALM = 1.01  # a step that divides the cost by less than this changes Ω little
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
        # After a long step an old factor seldom serves: it is tried only if a new one is dear.
        reusable = iteration > 1 and gauge.free is None
        reusable = reusable and (costs[-2] < CALM * costs[-1] or affordable_rounds(factor) > 2)
        for step in _steps(factor, current, enough if reusable else None, watch):
            settled = abs(inner(step, current.xi)) <= enough
            if gauge.free is not None:
                step *= longest / max(np.abs(step).max(), longest)
            better = _search(gauge, current, step, settled)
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


def _steps(
    factor: Cholesky, linear: Linearization, negligible: float | None, watch: Stopwatch
) -> Iterator[Floats]:
    """Yield ever more careful steps. Given what is negligible, the first may use the old factor."""
    omega = linear.omega
    if negligible is not None:
        step = solve_with_old_factor(factor, omega, linear.xi, negligible)
        watch.lap("solve")
        if step is not None:
            yield step
    for damping in DAMPINGS:
        boost = 1 + damping * np.eye(omega.diagonal.shape[1])
        factor.factorize(replace(omega, diagonal=omega.diagonal * boost) if damping else omega)
        watch.lap("factorize")
        step = factor.solve(linear.xi)
        watch.lap("solve")
        yield step


def _search(
    gauge: Gauge, current: Linearization, step: Floats, last: bool
) -> Linearization | None:
    """Return the longest share of the step that lowers the cost. After the last, Ω is not needed."""
    problem = gauge.problem
    for share in SHARES[:1] if last else SHARES:
        state = problem.moved(current.state, step if share == 1 else share * step)
        if last:
            trial = Linearization(state, *problem.evaluate(state), current.omega, current.xi)
        else:
            trial = gauge.linearize(state)
        if trial.cost < current.cost:
            return trial
    return None
