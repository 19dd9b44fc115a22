"""A start for paths whose loops only landmarks or priors close: solve ever longer prefixes.

From odometry alone such a path has drifted too far for Gauss-Newton. So it is solved in time order,
each stage reaching only as far as the measurements still roughly agree with the prediction.
"""

from dataclasses import replace

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.initialize.landmarks import is_partial, place_landmarks, whole_sightings
from graphslam.solver.descent import descend
from graphslam.solver.gauge import Gauge
from graphslam.solver.options import Options
from graphslam.solver.problem import Problem

SURPRISE_RAD = 0.2  # a miss of this share of its lever arm suggests that the heading has drifted
SURPRISES = 5  # so many end a stage; fewer may be bad readings
LEAST_GROWTH = 1.02  # keeps the work of all stages linear in the length of the path
BLIND_GROWTH = 1.25  # for ranges or bearings alone, which predict no point to miss
_STAGE = Options(max_iterations=4, tolerance=1e-2)  # rough, as each later stage goes on


def position_targets(problem: Problem) -> tuple[Ints, Floats, Floats, Floats]:
    """Return poses, points in their frames, where priors or fixed poses put those, and weights."""
    fixed = np.flatnonzero(problem.fixed[: problem.pose_count])
    origins = geometry.position(problem.guess[fixed])
    found: list[tuple[Ints, Floats, Floats, Floats]] = [
        (fixed, np.zeros_like(origins), origins, np.ones(len(fixed)))
    ]
    for term in problem.terms:
        if term.kind.places_pose and (point := term.kind.point):
            # A prior on attitude or height alone holds placeholders for x and y.
            term = term.take((term.information[:, 0, 0] > 0) & (term.information[:, 1, 1] > 0))
            targets = point(term.measurements)
            found.append(
                (
                    term.nodes[:, 0],
                    geometry.position(term.mountings),
                    targets,
                    term.information[:, 0, 0],
                )
            )
    nodes, points, targets, weights = map(np.concatenate, zip(*found, strict=True))
    return nodes, points, targets, weights


def grow(problem: Problem, state: Floats, least_spread: float) -> Floats:
    """Take the drift out of one body of poses, which `state` has in about the right frame."""
    count, done = problem.pose_count, 1
    blind = any(is_partial(term.kind) for term in problem.terms)
    solved = np.zeros(problem.node_count, bool)
    sightings, priors = whole_sightings(problem), position_targets(problem)[:3]
    if problem.node_count == count and len(priors[0]) < SURPRISES:  # one stage would hold it all
        return np.where(problem.fixed[:, None], problem.guess, state)
    while True:
        end = max(_reach(problem, state, done, sightings, priors), int(done * LEAST_GROWTH) + 5)
        end = min(end, int(done * BLIND_GROWTH) + 20 if blind else count, count)
        keep = np.ones(problem.node_count, bool)
        keep[end:count] = False
        placed, sure = place_landmarks(problem.restricted(keep), state[keep], least_spread)
        state[keep] = np.where(solved[keep, None], state[keep], placed)
        state[keep & problem.fixed] = problem.guess[keep & problem.fixed]
        if end == count:
            return state
        keep[keep] = sure | solved[keep]
        prefix = replace(problem.restricted(keep), guess=state[keep])
        before = state[end - 1].copy()
        state[keep] = descend(Gauge.of(prefix), state[keep], _STAGE).state
        correction = geometry.compose(state[end - 1], geometry.inverse(before))
        state[end:count] = geometry.compose(correction, state[end:count])
        solved, done = keep, end


def _reach(
    problem: Problem,
    state: Floats,
    done: int,
    sightings: tuple[Ints, Floats],
    priors: tuple[Ints, Floats, Floats],
) -> int:
    """Return how many poses the next stage may hold, when the first `done` are solved."""
    (pairs, points), (prior_poses, prior_points, prior_targets) = sightings, priors
    d = problem.dimension
    order = np.argsort(pairs[:, 0], kind="stable")
    poses, landmarks = pairs[order].T
    seen = geometry.transform(state[poses], points[order])
    _, firsts, groups = np.unique(landmarks, return_index=True, return_inverse=True)
    first = firsts[groups]
    known = (poses[first] < done - 1) | problem.fixed[landmarks]
    targets = np.where(known[:, None], state[landmarks, :d], seen[first])
    pivots = np.append(np.maximum(poses[first], done - 1), np.full(len(prior_poses), done - 1))

    poses = np.append(poses, prior_poses)
    seen = np.vstack([seen, geometry.transform(state[prior_poses], prior_points)])
    misses = np.linalg.norm(seen - np.vstack([targets, prior_targets]), axis=1)
    levers = np.linalg.norm(seen - state[pivots, :d], axis=1)
    surprised = np.sort(poses[(poses >= done) & (misses > SURPRISE_RAD * levers)])
    return int(surprised[SURPRISES - 1]) + 1 if len(surprised) >= SURPRISES else problem.pose_count
