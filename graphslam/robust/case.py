"""A problem whose factors may be left out at will. Masks run over all factors, term after term."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from graphslam.arrays import Floats, Ids, Ints, Mask
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.model.tables import Factors, Trust
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem, Term

TRUSTED_KINDS = (Kind.ODOMETRY, Kind.POSE_PRIOR)


def is_suspect(table: Factors) -> Mask:
    return (table.trust == Trust.DEFAULT) & (table.kind not in TRUSTED_KINDS)


@dataclass(frozen=True, eq=False)
class Case:
    problem: Problem
    ids: Ids
    suspect: Mask

    @classmethod
    def of(cls, graph: Graph) -> "Case":
        tables = [table.take(table.in_use) for table in graph.factors.values()]
        ids = np.concatenate([table.ids for table in tables])
        return cls(Problem.of(graph), ids, np.concatenate([is_suspect(table) for table in tables]))

    def terms(self) -> Iterator[tuple[Term, slice]]:
        start = 0
        for term in self.problem.terms:
            yield term, slice(start, start + len(term))
            start += len(term)

    @cached_property
    def ends(self) -> Ints:
        """Two nodes for each factor; a prior has its one twice."""
        return np.concatenate([term.nodes[:, [0, -1]] for term in self.problem.terms])

    @cached_property
    def kinds(self) -> Ints:
        """The place of each factor's term."""
        return np.repeat(np.arange(len(self.problem.terms)), [len(t) for t in self.problem.terms])

    @cached_property
    def closures(self) -> Mask:
        links = np.array([term.kind.links_poses for term in self.problem.terms])
        return self.suspect & links[self.kinds]

    @cached_property
    def roots(self) -> list[Floats]:
        """For each term, the matrices U with UᵀU = Ω, which whiten its residuals."""
        parts = (np.linalg.eigh(term.information) for term in self.problem.terms)
        return [np.sqrt(values.clip(0))[:, :, None] * vectors.mT for values, vectors in parts]

    @cached_property
    def log_variances(self) -> Floats:
        """The mean logarithm of each factor's stated variances."""
        weights = [np.square(root).sum(axis=2) for root in self.roots]
        floored = (w.clip(1e-9 * w.max(axis=1, keepdims=True) + 1e-30) for w in weights)
        return np.concatenate([-np.log(w).mean(axis=1) for w in floored])

    def gauge(self, used: Mask, state: Floats) -> Gauge:
        """Return the gauge of the marked factors alone, with all that they leave free held."""
        terms = [term.take(used[rows]) for term, rows in self.terms() if used[rows].any()]
        fixed = self.problem.fixed.copy()
        fixed[self.problem.pose_count :] |= ~np.isin(
            np.arange(self.problem.pose_count, len(state)), self.ends[used, 1]
        )
        return Gauge.of(replace(self.problem, guess=state, fixed=fixed, terms=terms)).examined(
            state
        )
