"""From a result to its certificate."""

from dataclasses import replace

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.certificate.relaxation import Relaxation
from graphslam.result import Certificate, Result, Termination
from graphslam.solver.descent import NEGLIGIBLE_COST, descend
from graphslam.solver.gauge import Gauge
from graphslam.solver.options import Options
from graphslam.solver.problem import Problem
from graphslam.sparse.adjacency import group_by

WIDEST_GAP = 1e-4  # the share of the cost by which a certified solution may exceed its bound
SAME_MINIMUM = 1e-3  # the share of chi2 by which two descents into one minimum may differ


def certify(result: Result) -> Certificate:
    problem = Problem.of(result.graph)
    if obstacle := _obstacle(problem, result.summary.termination):
        return Certificate(False, obstacle)
    gauge = Gauge.of(replace(problem, terms=problem.links, fixed=np.zeros_like(problem.fixed)))
    relaxation, solved = Relaxation(gauge), problem.guess
    refined = relaxation.refine(relaxation.at(solved))
    bound = min(relaxation.lower_bound(refined), refined.cost)
    gap = 0.0 if refined.cost <= relaxation.rounding else 1 - bound / refined.cost

    certified = False
    if not gap <= WIDEST_GAP:
        reason = "the bound falls short: this is a local minimum, or the noise is too great to tell"
    elif lower := _lower_chi2(gauge, solved, refined.poses):
        reason = f"this is a local minimum: the chordal optimum leads to a chi2 of {lower:,.7g}"
    else:
        certified = True
        reason = "refined in the chordal cost, the solution is that cost's global minimum"
    apart = _separation(solved, refined.poses, problem.parts)
    return Certificate(certified, reason, refined.cost, bound, gap, *apart)


def _obstacle(problem: Problem, termination: Termination) -> str | None:
    if termination is not Termination.CONVERGED:
        return "the solve did not converge"
    if problem.joints or problem.node_count > problem.pose_count:
        return "the proof is for pose graphs, and this one has landmarks or marginalised variables"
    for term in problem.terms:
        if not (term.kind.links_poses or term.kind.places_pose):
            return f"the proof is for relative poses, and this graph has {term.kind} factors"
    if not len(problem.edges):
        return "the proof is for pose graphs, and this one has no relative poses"
    # One prior or fixed pose only says where a part lies, which the cost does not depend on.
    priors = [term.nodes[:, 0] for term in problem.terms if term.kind.is_prior]
    ties = np.concatenate([np.flatnonzero(problem.fixed), *priors])
    if (np.bincount(problem.parts[ties]) > 1).any():
        return "the proof allows one prior or fixed pose in each part, and this graph has more"
    if any(term.losses.any() for term in problem.terms if term.kind.links_poses):
        return "the proof is for least squares, and this graph has robust losses"
    return None


def _lower_chi2(gauge: Gauge, solved: Floats, refined: Floats) -> float | None:
    """Refining can leave the valley that it began in, and then proves nothing about that one."""
    gauge = gauge.examined(solved)
    own, other = (descend(gauge, start, Options()).score.chi2 for start in (solved, refined))
    return other if other < own * (1 - SAME_MINIMUM) - NEGLIGIBLE_COST**0.5 else None


def _separation(first: Floats, second: Floats, parts: Ints) -> tuple[float, float]:
    """Return the largest distance and angle between twin poses, once each part is aligned."""
    d, second = geometry.dimension_of(first), second.copy()
    starts, members = group_by(parts, len(parts))
    for root in np.unique(parts):
        rows = members[starts[root] : starts[root + 1]]
        # With the tips of their axes, even poses in one line settle every rotation.
        marks = np.vstack([np.zeros(d), np.eye(d)])
        points = (geometry.transform(p[rows, None], marks).reshape(-1, d) for p in (first, second))
        second[rows] = geometry.compose(geometry.align(*points), second[rows])
    offsets = geometry.between(first, second)
    shifts, turns = geometry.position(offsets), geometry.logarithm(offsets)[:, d:]
    return float(np.linalg.norm(shifts, axis=1).max()), float(np.linalg.norm(turns, axis=1).max())
