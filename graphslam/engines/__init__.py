"""The solvers, behind one function."""

import time
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

from graphslam.errors import GraphError, InputError
from graphslam.graph import Graph
from graphslam.options import Options
from graphslam.result import Result

# Each module has `optimize(graph, options) -> Result`, and is imported only when chosen.
ENGINES = {"eif": "graphslam.eif.engine", "gtsam": "graphslam.engines.gtsam_batch"}


def optimize(
    graph: Graph,
    *,
    engine: str = "eif",
    robust: bool = False,
    initialize: bool = Options.initialize,
    max_iterations: int = Options.max_iterations,
    tolerance: float = Options.tolerance,
    progress: Callable[[int, float], None] | None = None,
) -> Result:
    """Find the poses and landmarks of least cost. `graph` is left unchanged.

    Args:
        engine: "eif" or "gtsam".
        robust: Find false closures, sightings and position priors, and solve without them. They
            are listed in the result's `rejected`.
        initialize: Work out a start from the measurements. With False, start from the graph's
            own values, completed by dead reckoning: faster for a graph that is nearly solved.
        max_iterations: Stop after this many steps.
        tolerance: Stop when a step would lower the cost by less than this share of it.
        progress: Called with the iteration and the cost. An exception from it ends the solve.
    """
    if engine not in ENGINES:
        raise InputError(f"there is no engine {engine!r}; choose from {', '.join(ENGINES)}")
    if not isinstance(graph, Graph):
        raise TypeError(f"optimize takes a Graph, not {type(graph).__name__}; see graphslam.read")
    if not graph.factors:
        raise GraphError("the graph has no factors, so there is nothing to solve; add measurements")
    options = Options(initialize, max_iterations, tolerance, progress)
    solve = import_module(ENGINES[engine]).optimize
    if not robust:
        return solve(graph, options)

    from graphslam.robust.screening import screen

    began = time.perf_counter()
    marked, screened = screen(graph, options)
    seconds = time.perf_counter() - began
    result = solve(marked, replace(options, screened=screened))
    phases = {"screen": seconds, **result.summary.phase_seconds}
    summary = replace(result.summary, seconds=sum(phases.values()), phase_seconds=phases)
    return replace(result, summary=summary)
