"""A start near the global minimum, from the measurements alone."""

from collections.abc import Iterator

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.initialize.chordal import chordal_poses
from graphslam.initialize.growth import grow, position_targets
from graphslam.initialize.landmarks import place_landmarks, whole_sightings
from graphslam.initialize.reckoning import chain_poses
from graphslam.initialize.surrogate import seed_others, surrogate
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from graphslam.sparse.adjacency import components, group_by
from graphslam.sparse.structure import analyse


def first_estimate(gauge: Gauge, guess: Floats) -> Floats:
    """Return a start. What no measurement seeds stays at `guess`, which must be whole."""
    problem, state = gauge.problem, guess.copy()
    simple, nodes = surrogate(problem)
    if not simple.terms:
        return guess
    state[nodes] = _of_poses_and_landmarks(
        simple, guess[nodes], gauge if simple is problem else None
    )
    if simple is not problem:
        seed_others(problem, state, ~problem.fixed)
    return with_anchors_kept(gauge, state, guess)


def _of_poses_and_landmarks(problem: Problem, guess: Floats, gauge: Gauge | None) -> Floats:
    """Shape each body (poses that relative poses tie together), and then place the bodies."""
    count, state = problem.pose_count, guess.copy()
    only_links = problem.node_count == count and problem.pose_edges is problem.edges
    bodies = problem.parts if only_links else components(count, problem.pose_edges)
    roots = bodies == np.arange(count)
    if len(problem.pose_edges) + roots.sum() == count:  # no loops
        shape = chain_poses(problem, np.full_like(guess[:count], np.nan))
    else:
        structure = gauge.structure if gauge and only_links else analyse(problem.pose_edges, roots)
        shape = chordal_poses(problem, roots, structure)
    state[:count] = geometry.compose(guess[bodies] if bodies.any() else guess[0], shape)

    has_priors = any(term.kind.is_prior for term in problem.terms)
    if has_priors or problem.node_count > count or problem.fixed.any():
        _place_bodies(problem, state, bodies)
    state[problem.fixed] = problem.guess[problem.fixed]
    return state


def _place_bodies(problem: Problem, state: Floats, bodies: Ints) -> None:
    """Undo each body's drift, and move it onto its priors and the landmarks placed before it."""
    d, placed = problem.dimension, problem.fixed.copy()
    if problem.node_count > problem.pose_count:
        state[:] = place_landmarks(problem, state)[0]
    tied = np.unique(bodies[position_targets(problem)[0]])
    roots = np.flatnonzero(bodies == np.arange(len(bodies)))
    order = [*tied, *np.setdiff1d(roots, tied)]
    for turn, (nodes, body) in enumerate(_split(problem, bodies, order)):
        local, fresh = state[nodes], ~placed[nodes]
        poses = local[: body.pose_count]
        poses[:] = geometry.compose(_correction(body, local, ~fresh), poses)
        local = grow(body, local)
        shared = np.flatnonzero(~fresh)
        if turn >= len(tied) and not body.fixed.any() and len(shared) >= d:
            motion = geometry.align(state[nodes[shared], :d], local[shared, :d])
            body.layout.move(local, motion, np.arange(len(local)))
        state[nodes[fresh]], placed[nodes] = local[fresh], True


def _split(problem: Problem, bodies: Ints, roots: list[int]) -> Iterator[tuple[Ints, Problem]]:
    """Yield each body's poses and the landmarks that they saw, and the problem of those."""
    count = len(bodies)
    if len(roots) == 1 and problem.node_count == count:
        yield np.arange(count), problem
        return
    starts, members = group_by(bodies, count)
    groups = [group_by(bodies[term.nodes[:, 0]], count) for term in problem.terms]
    for root in roots:
        terms = [
            term.take(rows[firsts[root] : firsts[root + 1]])
            for term, (firsts, rows) in zip(problem.terms, groups, strict=True)
            if firsts[root] < firsts[root + 1]
        ]
        poses = members[starts[root] : starts[root + 1]]
        seen = [term.nodes[:, 1] for term in terms if term.kind.is_sighting]
        nodes = np.append(poses, np.unique(np.concatenate([poses[:0], *seen])))
        yield nodes, problem.among(nodes, terms)


def _correction(body: Problem, state: Floats, placed: Mask) -> Floats:
    """The rigid motion that fits a body to what is known of it in the map."""
    d = body.dimension
    for node in np.flatnonzero(body.fixed[: body.pose_count])[:1]:
        return geometry.compose(body.guess[node], geometry.inverse(state[node]))
    for term in body.terms:
        if (
            term.kind.is_prior
            and term.kind.measures_pose
            and np.linalg.eigvalsh(term.information[0])[0] > 0
        ):
            sensor = geometry.compose(state[term.nodes[0, 0]], term.mountings[0])
            return geometry.compose(term.measurements[0], geometry.inverse(sensor))
    poses, points, targets = position_targets(body)
    pairs, seen = whole_sightings(body)
    known = placed[pairs[:, 1]]
    poses, points = np.append(poses, pairs[known, 0]), np.vstack([points, seen[known]])
    targets = np.vstack([targets, state[pairs[known, 1], :d]])
    if not len(poses):
        return geometry.identity(d)
    return geometry.align(targets, geometry.transform(state[poses], points))


def with_anchors_kept(gauge: Gauge, state: Floats, guess: Floats) -> Floats:
    """Move each free part as a whole, so that its anchor is where the caller put it."""
    problem = gauge.problem
    for anchor in gauge.anchors:
        if gauge.held[anchor].all() and not np.array_equal(state[anchor], guess[anchor]):
            motion = geometry.compose(guess[anchor], geometry.inverse(state[anchor]))
            problem.layout.move(state, motion, np.flatnonzero(problem.parts == anchor))
            state[anchor] = guess[anchor]
    return state
