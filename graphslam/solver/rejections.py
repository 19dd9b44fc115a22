"""The factors that a result leaves out, in words."""

import numpy as np

from graphslam import geometry
from graphslam.model.decisions import Rejection
from graphslam.model.graph import FactorGraph
from graphslam.model.tables import Trust
from graphslam.solver.layout import columns_of
from graphslam.solver.problem import Problem


def rejections(solved: FactorGraph) -> list[Rejection]:
    left_out = solved.filter_factors(lambda table: table.left_out & table.has_variables)
    tables, d = list(left_out.factors.values()), solved.dimension
    for table in tables:
        left_out.set_trust(table.ids, Trust.DEFAULT)
    problem, found = Problem.of(left_out), []
    for table, term in zip(tables, problem.terms, strict=True):
        squares = term.chi2(problem.guess).tolist()
        firsts = term.nodes[:, [nodes.start for nodes in columns_of(term.kind, d)]].tolist()
        if table.kind.links_poses:
            first, second = problem.guess[term.nodes.T]
            miss = geometry.between(term.measurements, geometry.between(first, second))
            shifts = np.linalg.norm(miss[:, :d], axis=1)
            turns = np.degrees(np.linalg.norm(geometry.logarithm(miss)[:, d:], axis=1))
            sizes = [f"{m:.3g} m and {deg:.3g}°" for m, deg in zip(shifts, turns, strict=True)]
        else:
            sizes = [f"{square**0.5:.3g} standard deviations" for square in squares]
        for row, (factor, ids) in enumerate(
            zip(table.ids.tolist(), table.variables.tolist(), strict=True)
        ):
            names = [problem.layout.describe(solved, node) for node in firsts[row]]
            why = (
                "withdrawn; it" if table.trust[row] == Trust.MUTE else "contradicts the others; it"
            )
            reason = f"{' to '.join(names)}: {why} misses the solution by {sizes[row]}"
            found.append(Rejection(factor, table.kind, tuple(ids), squares[row], reason))
    return sorted(found, key=lambda rejection: rejection.id)
