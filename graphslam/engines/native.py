"""The default engine, from graph to result."""

from collections.abc import Callable

from graphslam.arrays import Floats
from graphslam.graph import Graph
from graphslam.initialize.reckoning import complete
from graphslam.initialize.starts import first_estimate, with_anchors_kept
from graphslam.result import Result, Summary, Termination
from graphslam.solver.descent import Descent, descend
from graphslam.solver.gauge import Gauge
from graphslam.solver.misfit import misfit_warnings
from graphslam.solver.options import Options
from graphslam.solver.problem import Problem
from graphslam.solver.stopwatch import Stopwatch


def optimize(graph: Graph, options: Options) -> Result:
    return run("eif", descend, graph, options)


def run(
    engine: str,
    descend: Callable[[Gauge, Floats, Options, Stopwatch], Descent],
    graph: Graph,
    options: Options,
) -> Result:
    """Anchor, start and report alike, whichever solver takes the steps."""
    watch = Stopwatch()
    problem = Problem.of(graph)
    guess = complete(problem)
    guess_cost, guess_chi2, _ = problem.evaluate(guess)
    gauge = Gauge.of(problem)
    watch.lap("prepare")
    _ = gauge.structure
    watch.lap("order")
    rival, rival_cost = guess, guess_cost
    if options.screened:
        rival = with_anchors_kept(gauge, complete(Problem.of(options.screened)), guess)
        rival_cost = problem.evaluate(rival)[0]
    start = first_estimate(gauge, guess) if options.initialize else rival
    examined = gauge.examined(start)
    watch.lap("initialize")

    best = descend(examined, start, options, watch)
    # A cheaper guess may be the better start, or merely a local minimum: both are followed.
    if options.initialize and not rival_cost >= best.costs[0] * (1 - options.tolerance):
        other = descend(examined, rival, options, watch)
        if not best.costs[-1] <= other.costs[-1] * (1 + options.tolerance):
            best = other

    warnings = [*graph.warnings, *examined.warnings(graph)]
    if best.termination is not Termination.CONVERGED:
        warnings.append(f"the solve did not converge: {best.reason}")
    elif not options.screened:
        warnings += misfit_warnings(problem, best.state, best.costs[-1], best.score.worst)
    solved, initial = problem.apply(best.state, graph), problem.apply(guess, graph)
    watch.lap("prepare")
    summary = Summary(
        engine=engine,
        termination=best.termination,
        reason=best.reason,
        initial_chi2=guess_chi2,
        chi2=best.score.chi2,
        costs=best.costs,
        seconds=sum(watch.phases.values()),
        phase_seconds=watch.phases,
    )
    return Result(solved, initial, summary, warnings)
