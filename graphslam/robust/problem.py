"""A problem whose factors may be left out at will. Masks run over all factors, term after term."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from graphslam.arrays import Floats, Ids, Ints, Mask
from graphslam.factors.graph import Graph
from graphslam.model.tables import Factors, Trust
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem


def is_suspect(table: Factors) -> Mask:
    return (table.trust == Trust.DEFAULT) & table.kind.may_be_false


def _is_firm(table: Factors) -> Mask:
    kind = table.kind
    doubtful = not kind.may_be_false and (kind.is_odometry or kind.places_pose)
    return (table.trust == Trust.DEFAULT) & doubtful


@dataclass(frozen=True, eq=False)
class OutlierProblem:
    problem: Problem
    ids: Ids
    suspect: Mask
    firm: Mask
    """Odometry and pose priors: trusted at first, and rejected only where that explains much."""

    @classmethod
    def of(cls, graph: Graph) -> "OutlierProblem":
        tables = [table.take(table.in_use) for table in graph.factors.values()]
        ids = np.concatenate([table.ids for table in tables])
        suspect, firm = (np.concatenate(list(map(is_, tables))) for is_ in (is_suspect, _is_firm))
        for joint in graph.joints:
            firm &= ~np.isin(ids, joint.members)
        return cls(Problem.of(graph), ids, suspect, firm)

    @cached_property
    def ends(self) -> Ints:
        """The first and the last node of each factor."""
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
    def needs_one_frame(self) -> Mask:
        """Mark the factors that can be tested only once both their ends are in one frame."""
        return np.all(self.problem.layout.marked("in_map")[self.ends], axis=1)

    @cached_property
    def log_variances(self) -> Floats:
        """The mean logarithm of each factor's stated variances."""
        weights = [np.linalg.eigvalsh(term.information).clip(0) for term in self.problem.terms]
        floored = (w.clip(1e-9 * w.max(axis=1, keepdims=True) + 1e-30) for w in weights)
        return np.concatenate([-np.log(w).mean(axis=1) for w in floored])

    def gauge(self, inliers: Mask, state: Floats) -> Gauge:
        """Return the gauge of the marked factors alone, with all that they leave free held."""
        return Gauge.of(self.taking(inliers, state)).examined(state)

    def taking(self, inliers: Mask, state: Floats) -> Problem:
        """Return the problem of the marked factors. What only the others see is fixed."""
        terms = [
            term.take(inliers[rows])
            for term, rows in self.problem.term_rows()
            if inliers[rows].any()
        ]
        unseen = np.arange(len(state)) >= self.problem.pose_count
        for term in terms:
            unseen[term.nodes] = False
        return replace(self.problem, guess=state, fixed=self.problem.fixed | unseen, terms=terms)
