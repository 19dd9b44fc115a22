"""Dead reckoning: fill in missing values by following measurements outwards."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel
from graphslam.eif.landmarks import place_landmarks
from graphslam.eif.problem import Problem
from graphslam.factors.kinds import Kind
from graphslam.sparse.adjacency import group_by


def complete(problem: Problem) -> Floats:
    """Return the caller's guess, with dead reckoning wherever it has none."""
    state, count = problem.guess.copy(), problem.pose_count
    missing = np.isnan(state[:, 0])
    if missing[:count].any():
        state[:count] = chain_poses(problem, state[:count])
    if missing[count:].any():
        state[missing] = place_landmarks(problem, state)[0][missing]
    return state


def chain_poses(problem: Problem, poses: Floats) -> Floats:
    """Fill in the poses that are NaN, along odometry where there is some and closures elsewhere."""
    count, origin = len(poses), geometry.identity(problem.dimension)
    links = [term for term in problem.terms if term.kind.links_poses]
    odometry_count = sum(len(term) for term in links if term.kind is Kind.ODOMETRY)
    ends, known = problem.pose_edges.reshape(-1), ~np.isnan(poses[:, 0])
    arrivals, queues = np.full(count, -1), np.empty((2, len(ends) + 1), np.int64)
    _span(*group_by(ends, count), ends, odometry_count, known.copy(), arrivals, queues)

    # Each pose starts relative to its parent in the tree. Every round doubles the reach.
    parents, offsets = np.full(count, -1), np.where(known[:, None], poses, origin)
    rows = np.flatnonzero(arrivals >= 0)
    if len(rows):
        steps = np.concatenate([term.measurements for term in links])[arrivals[rows] // 2]
        backwards = arrivals[rows] % 2 == 0
        steps[backwards] = geometry.inverse(steps[backwards])
        parents[rows], offsets[rows] = ends[arrivals[rows] ^ 1], steps
    while len(rows):
        above = parents[rows]
        offsets[rows] = geometry.compose(offsets[above], offsets[rows])
        parents[rows] = parents[above]
        rows = rows[parents[rows] >= 0]
    return offsets


@kernel
def _span(
    starts: Ints,
    items: Ints,
    ends: Ints,
    odometry_count: int,
    reached: Mask,
    arrivals: Ints,
    stacks: Ints,
) -> None:
    """Grow a forest from the reached poses, and then from the lowest pose that is left.

    `arrivals` gets the position in `ends` by which each pose was entered.
    """
    count, steps, closures, known, unreached = len(reached), 0, 0, 0, 0
    while unreached < count:
        node = -1
        if known < count:
            node = known if reached[known] else -1
            known += 1
        elif steps + closures > 0:
            if steps > 0:
                steps -= 1
                end = stacks[0, steps]
            else:
                closures -= 1
                end = stacks[1, closures]
            if not reached[ends[end]]:
                node = ends[end]
                arrivals[node] = end
        else:
            node = -1 if reached[unreached] else unreached
            unreached += 1
        if node >= 0:
            reached[node] = True
            for k in range(starts[node], starts[node + 1]):
                if items[k] < 2 * odometry_count:
                    stacks[0, steps] = items[k] ^ 1
                    steps += 1
                else:
                    stacks[1, closures] = items[k] ^ 1
                    closures += 1
