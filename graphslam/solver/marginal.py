"""The Gaussian that removing some nodes leaves on their neighbours, as factors in a tree.

The factors measure relative poses and points, so what they say survives a later loop closure.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.eif.steps import as_sparse
from graphslam.factors.kinds import Kind
from graphslam.solver.problem import JointTerm, Problem, Term
from graphslam.solver.retraction import retract

RIDGE = 1e-6  # of the diagonal: gives a direction that the marginal leaves free a variance


def thinned(joint: JointTerm) -> list[Term]:
    """Return the members alone, each with the marginal mean and covariance of its residual."""
    terms, start = [], 0
    for term in joint.members:
        count, size = term.information.shape[:2]
        offsets, start = joint.offset[start : start + count * size], start + count * size
        z, offsets = term.measurements, offsets.reshape(count, size)
        moved = retract(z, offsets, count) if term.kind.measures_pose else z + offsets
        terms.append(replace(term, measurements=moved))
    return terms


def marginal(problem: Problem, going: Mask, held: Mask, base: int) -> JointTerm | None:
    """`problem` holds the factors that go, at its guess. Return None if they leave nothing."""
    state, b = problem.guess, problem.block_size
    linear = problem.linearize(state)
    omega, xi = as_sparse(linear.omega), linear.xi.ravel()
    exists = np.ones(held.shape, bool)
    exists[problem.pose_count :, problem.dimension :] = False
    inner = (going[:, None] & exists & ~held).ravel()
    absolute = (going[:, None] & exists & held).any() or any(t.kind.is_prior for t in problem.terms)
    exists[base] &= absolute
    outer = (~going[:, None] & exists).ravel()
    if not outer.any():
        return None

    information, pull = omega[outer][:, outer].toarray(), xi[outer]
    scales = np.diag(information).copy()
    if inner.any():
        own, across = omega[inner][:, inner].tocsc(), omega[inner][:, outer]
        own.setdiag(own.diagonal() * (1 + 1e-14) + 1e-30)  # what goes may be undetermined itself
        gain = splu(own).solve(across.toarray())
        information, pull = information - across.T @ gain, pull - gain.T @ xi[inner]
    if not (np.diag(information) > 1e-9 * scales).any():
        return None

    covariance = np.zeros(((~going).sum() * b,) * 2)
    places = outer[np.repeat(~going, b)]
    covariance[np.ix_(places, places)] = _inverse(information)
    tree = JointTerm(
        _tree(problem, np.flatnonzero(~going), covariance, base, bool(absolute)), xi, xi
    )
    slopes = tree.residuals(state)[1].reshape(places.sum(), -1)[:, places]
    back = np.linalg.inv(slopes)
    information = back.T @ information @ back
    information = (information + information.T) / 2
    units = np.sqrt(np.diag(information).clip(1e-300))
    scaled = np.linalg.pinv(information / units / units[:, None], 1e-10, hermitian=True)
    offset = scaled @ (back.T @ pull / units) / units

    spread, members, start = _inverse(information), [], 0
    for term in tree.members:
        count, size = term.information.shape[:2]
        rows = start + np.arange(count * size).reshape(count, size)
        blocks = np.linalg.inv(spread[rows[:, :, None], rows[:, None]])
        members.append(replace(term, information=(blocks + blocks.mT) / 2))
        start += rows.size
    return JointTerm(members, offset, information)


def _inverse(information: Floats) -> Floats:
    diagonal = np.diag(information).clip(1e-9 * np.diag(information).max())
    return np.linalg.inv(information + RIDGE * np.diag(diagonal))


def _tree(
    problem: Problem, nodes: Ints, covariance: Floats, base: int, absolute: bool
) -> list[Term]:
    """The Chow-Liu tree: each node is tied to the pose from which it is known best."""
    state, b, d = problem.guess, problem.block_size, problem.dimension
    poses, landmarks = nodes[nodes < problem.pose_count], nodes[nodes >= problem.pose_count]
    to_map = np.tile(np.eye(b), (len(nodes), 1, 1))
    to_map[: len(poses)] = geometry.adjoint(state[poses])
    blocks = covariance.reshape(len(nodes), b, len(nodes), b).swapaxes(1, 2)
    blocks, count = to_map[:, None] @ blocks @ to_map.mT[None], len(poses)
    own = np.einsum("nnij->nij", blocks)

    among = blocks[:count, :count]
    costs = np.linalg.slogdet(
        own[:count, None] + own[None, :count] - among - among.mT + 1e-18 * np.eye(b)
    )[1]
    costs = np.triu(np.nan_to_num(costs, neginf=-900).clip(-900) + 1000, 1)
    links = poses[np.column_stack(minimum_spanning_tree(costs).nonzero())]

    levers = geometry.point_motion(state[landmarks, :d])[:, None]
    mixed = blocks[count:, :count, :d] @ levers.mT
    spreads = own[count:, None, :d, :d] + levers @ own[None, :count] @ levers.mT - mixed - mixed.mT
    viewers = poses[np.linalg.slogdet(spreads)[1].argmin(axis=1)] if len(landmarks) else landmarks

    points = geometry.transform(geometry.inverse(state[viewers]), state[landmarks, :d])
    origin = np.array([[base]])[: int(absolute)]
    parts = (
        (Kind.RELATIVE_POSE, links, geometry.between(*state[links.T])),
        (Kind.POINT, np.column_stack([viewers, landmarks]), points),
        (Kind.POSE_PRIOR, origin, state[origin[:, 0]]),
    )
    return [_term(kind, ends, z, d) for kind, ends, z in parts if len(ends)]


def _term(kind: Kind, nodes: Ints, measurements: Floats, d: int) -> Term:
    count, size = len(nodes), kind.residual_size(d)
    mountings = np.tile(geometry.identity(d)[: 0 if kind.links_poses else None], (count, 1))
    blank = np.zeros((count, size, size)), mountings, np.zeros(count, np.uint8), np.ones(count)
    return Term(
        kind, np.ascontiguousarray(nodes, np.int64), np.ascontiguousarray(measurements), *blank
    )
