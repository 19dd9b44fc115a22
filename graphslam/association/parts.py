"""Parts of a scene whose frames are unrelated, such as robots that have yet to meet."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.association.constellations import Overlap, find_overlap
from graphslam.association.hindsight import least_count
from graphslam.association.scene import Scene
from graphslam.solver.gauge import frames_of
from graphslam.solver.problem import Problem

Mapper = Callable[..., Iterable[Overlap | None]]  # like `map`
GAP_M = 10_000.0  # between parts: beyond any gate


def spread_out(problem: Problem, state: Floats) -> Floats:
    """Move the parts far from each other, so that no landmark of one seems to be one of another."""
    frames, state = frames_of(problem), state.copy()
    with_fixed = np.isin(frames, frames[problem.fixed])
    ranks = np.unique(frames, return_inverse=True)[1] * (frames < problem.pose_count) * ~with_fixed
    placed = problem.layout.marked("has_position")
    state[placed, 0] += ranks[placed] * (GAP_M + 2 * np.ptp(state[placed, 0]))
    return state


def overlaps(scene: Scene, problem: Problem, mapper: Mapper) -> tuple[Scene, Ints, list[Ints]]:
    """Lay the parts whose landmarks match on each other.

    Return the pairs of landmarks too, and those of each two parts whose match is ambiguous.
    """
    count, d = problem.pose_count, problem.dimension
    frames, points = frames_of(problem), problem.guess[count:, :d]
    sure = scene.counts >= least_count(scene)
    # Of two parts the second is moved, so those that are tied to the map come first.
    tied = {-1, *frames[problem.fixed].tolist()}
    labels = sorted(set(frames[count:][sure].tolist()), key=lambda k: (k not in tied, k))
    rows = {frame: np.flatnonzero(sure & (frames[count:] == frame)) for frame in labels}
    couples = list(itertools.combinations(labels, 2))
    sides = ([points[rows[couple[k]]] for couple in couples] for k in (0, 1))
    found = [
        (o, *couple) for o, couple in zip(mapper(find_overlap, *sides), couples, strict=True) if o
    ]

    # Each part joins once in a round, as a rigid fit is poor across a chain of bent maps.
    poses, pairs, busy = scene.poses.copy(), [np.empty((0, 2), np.int64)], set[int]()
    ambiguous = []
    for overlap, first, second in sorted(found, key=lambda entry: -entry[0].score):
        own = np.column_stack([rows[first][overlap.pairs[:, 0]], rows[second][overlap.pairs[:, 1]]])
        if overlap.ambiguous:
            ambiguous.append(own)
        elif busy.isdisjoint((first, second)):
            busy |= {first, second}
            moved = frames[:count] == second
            poses[moved] = geometry.compose(overlap.first_T_second, poses[moved])
            pairs.append(own)
    return replace(scene, poses=poses), np.concatenate(pairs), ambiguous
