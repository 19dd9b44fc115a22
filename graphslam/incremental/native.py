"""Planar sightings recast as the one kind that GTSAM evaluates without calling back into Python.

iSAM2 relinearises old factors again and again, and a callback makes that many times slower. The
recast factors are alike to first order, and full solves use the exact ones.
"""

from dataclasses import replace

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.solver.problem import Problem, Term

NEAREST_M = 0.1  # a bearing from the robot's origin means little for a point closer than this


def with_native_sightings(problem: Problem) -> Problem:
    terms = []
    for term in problem.terms:
        mounted = term.kind is Kind.RANGE_BEARING and term.mountings.any()
        if problem.dimension == 2 and (term.kind is Kind.POINT or mounted):
            recast = from_the_origin(term)
            far = recast.measurements[:, 0] > NEAREST_M
            terms += [recast] if far.all() else [recast.take(far), term.take(~far)]
        else:
            terms.append(term)
    return replace(problem, terms=[term for term in terms if len(term)])


def from_the_origin(term: Term) -> Term:
    """Return planar sightings as ranges and bearings from the robot's own origin."""
    seen, slopes = term.measurements, geometry.rotation_matrix(term.mountings).mT
    if term.kind is Kind.RANGE_BEARING:
        nonzero = np.column_stack([seen[:, 0].clip(1e-6), seen[:, 1]])
        seen, slopes = geometry.from_polar(seen), np.linalg.inv(_point_slopes(nonzero)) @ slopes
    x, y = geometry.transform(term.mountings, seen).T
    polar = np.column_stack([np.hypot(x, y), np.arctan2(y, x)])
    slopes = slopes @ _point_slopes(polar)
    return replace(
        term,
        kind=Kind.RANGE_BEARING,
        measurements=polar,
        information=slopes.mT @ term.information @ slopes,
        mountings=np.zeros_like(term.mountings),
    )


def _point_slopes(polar: Floats) -> Floats:
    """∂point/∂(range, bearing)."""
    distance, cos, sin = polar[:, 0], np.cos(polar[:, 1]), np.sin(polar[:, 1])
    return np.stack([cos, -distance * sin, sin, distance * cos], axis=1).reshape(-1, 2, 2)
