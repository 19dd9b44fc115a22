"""`graphslam info`."""

from graphslam_services.cli.console import Dialect, Inputs, JsonFlag, counts, report


def info(inputs: Inputs, dialect: Dialect = None, as_json: JsonFlag = False) -> None:
    """Describe a graph or a log and its problems, without solving it.

    Example: graphslam info intel.g2o
    """
    import numpy as np

    from graphslam.formats import read_all
    from graphslam.initialize.reckoning import complete
    from graphslam.solver.gauge import Gauge
    from graphslam.solver.problem import Problem

    graph = read_all(inputs, dialect)
    problem = Problem.of(graph)
    guess = complete(problem)
    kinds = {str(kind): len(table) for kind, table in graph.factors.items()}
    fields = {
        "dimension": graph.dimension,
        **counts(graph),
        "parts": len(np.unique(problem.parts[problem.layout.marked("in_map")])),
        "fixed": int(problem.fixed.sum()),
        "without_guess": int(np.isnan(problem.guess[:, 0]).sum()),
        "chi2": problem.evaluate(guess)[1],
    }
    text = "\n".join(f"{name:<15}{value:,.10g}" for name, value in (fields | kinds).items())
    warnings = [*graph.warnings, *Gauge.of(problem, guess).examined(guess).warnings(graph)]
    report({**fields, "kinds": kinds, "warnings": warnings}, text, as_json)
