"""Dead reckoning: fill in missing values by following measurements outwards."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel
from graphslam.factors.kinds import Kind
from graphslam.geometry import algebra
from graphslam.initialize.landmarks import place_landmarks
from graphslam.solver.problem import Problem
from graphslam.sparse.adjacency import group_by
from graphslam.sparse.blocks import at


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
    arrivals, stacks = np.empty(count, np.int64), np.empty((2, len(ends) + 1), np.int64)
    entered = _span(*group_by(ends, count), ends, odometry_count, known.copy(), arrivals, stacks)
    chained = np.where(known[:, None], poses, origin)
    if entered:
        steps = np.concatenate([term.measurements for term in links])
        (_follow_planar if len(origin) == 3 else _follow_spatial)(
            arrivals[:entered], ends, steps, chained
        )
    return chained


@kernel
def _follow_planar(arrivals: Ints, ends: Ints, steps: Floats, poses: Floats) -> None:
    for end in arrivals:
        x, y, heading = algebra.read_vector(at(poses, 3 * ends[end ^ 1]))
        forward, left, turn = algebra.read_vector(at(steps, 3 * (end // 2)))
        if end % 2 == 0:  # against the edge's direction
            forward, left, turn = -forward, -left, -turn
        cos, sin = algebra.cos_sin(heading if end % 2 else heading + turn)
        x, y = x + cos * forward - sin * left, y + sin * forward + cos * left
        algebra.write_vector(at(poses, 3 * ends[end]), (x, y, algebra.wrap(heading + turn)))


@kernel
def _follow_spatial(arrivals: Ints, ends: Ints, steps: Floats, poses: Floats) -> None:
    for end in arrivals:
        origin, q = algebra.read_pose(at(poses, 7 * ends[end ^ 1]))
        shift, turn = algebra.read_pose(at(steps, 7 * (end // 2)))
        if end % 2 == 0:
            turn = algebra.conjugate(turn)
            shift = algebra.rotate(turn, algebra.scale(shift, -1.0))
        origin = algebra.add(origin, algebra.rotate(q, shift))
        algebra.write_pose(at(poses, 7 * ends[end]), origin, algebra.multiply(q, turn))


@kernel
def _span(
    starts: Ints,
    items: Ints,
    ends: Ints,
    odometry_count: int,
    reached: Mask,
    arrivals: Ints,
    stacks: Ints,
) -> int:
    """Grow a forest from the reached poses, and then from the lowest pose that is left.

    `arrivals` lists the positions in `ends` by which poses were entered. Return their count.
    """
    count, steps, closures, known, unreached, entered = len(reached), 0, 0, 0, 0, 0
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
                arrivals[entered] = end
                entered += 1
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
    return entered
