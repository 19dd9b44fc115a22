"""Seeded false closures for a pose graph, with the information of its true ones."""

import numpy as np

from graphslam import Kind, geometry
from graphslam.geometry import retract

PATTERNS = ["random", "local", "groups"]
GROUP, NEAR = 10, 20
CLAIM_M, CLAIM_RAD = 0.3, np.radians(10)


def spoiled(graph, solved, pattern, share, seed=0):
    """Return a copy in which that share of all closures is false, and the ids of those.

    Each claims that two poses are about the same, as a place recogniser would. Local ones are at
    most 20 poses apart. In a group, 10 successive pairs agree with each other as well as true ones.
    """
    rng, true, d = np.random.default_rng(seed), graph.factors[Kind.RELATIVE_POSE], graph.dimension
    count, poses = round(len(true) * share / (1 - share)), solved.poses.values
    size = GROUP if pattern == "groups" else 1
    leads = -(-count // size)
    first = rng.integers(0, len(poses) - NEAR - size, leads)
    second = first + rng.integers(2, NEAR + 1, leads)
    if pattern != "local":
        second = rng.integers(0, len(poses) - size - 2 * NEAR - 1, leads)
        second += (2 * NEAR + 1) * (second >= first - NEAR)
    sigmas = [CLAIM_M] * d + [CLAIM_RAD] * (1 if d == 2 else 3)
    origin = np.tile(geometry.identity(d), (leads, 1))
    claims = retract(origin, sigmas * rng.normal(size=(leads, len(sigmas))))
    shifts = geometry.compose(
        geometry.compose(poses[first], claims), geometry.inverse(poses[second])
    )
    first, second = ((ends[:, None] + np.arange(size)).ravel()[:count] for ends in (first, second))
    moved = geometry.compose(np.repeat(shifts, size, axis=0)[:count], poses[second])
    copy, ids = graph.copy(), graph.poses.ids
    false = copy.add_relative_pose(
        ids[first],
        ids[second],
        geometry.between(poses[first], moved),
        information=true.information[rng.integers(0, len(true), count)],
    )
    return copy, false
