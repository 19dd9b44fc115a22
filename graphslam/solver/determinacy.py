"""Find the variables that the measurements leave free.

In the full system a zero pivot cannot be told from the tiny ones of a long or stiff path. So poses
that full-rank relative poses tie together are first lumped into rigid bodies, and every factor is
given the same weight. What remains is small and well scaled, and its rank is plain to see.
"""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Mask
from graphslam.compiled import kernel
from graphslam.factors.kinds import Kind
from graphslam.solver.problem import Problem, Term
from graphslam.sparse.adjacency import components
from graphslam.sparse.blocks import Size, at, size
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.matrix import BlockMatrix
from graphslam.sparse.structure import analyse

SINGULAR = 1e-12  # of an information matrix that is scaled to a unit diagonal
VANISHING = 1e-11  # of a pivot among the bodies
MOVING = 1e-6  # of a node's share in a free motion


def undetermined(problem: Problem, held: Mask, state: Floats) -> tuple[Mask, Mask] | None:
    """Return one coordinate for each free direction and all nodes that move, or None if none do."""
    count, poses, dimension = problem.node_count, problem.pose_count, problem.dimension
    ranks = [full_rank(term.information) for term in problem.terms]
    rigid = [full for t, full in zip(problem.terms, ranks, strict=True) if t.kind.links_poses]
    tied = np.concatenate([np.empty(0, bool), *rigid])
    bodies = problem.parts
    if len(tied) < len(problem.edges) or not tied.all():
        bodies = components(count, problem.pose_edges[tied])

    # Most graphs end here: each body is held, and each landmark is seen whole from one.
    known = np.zeros(count, bool)
    touched = np.flatnonzero(held) // problem.block_size
    known[bodies[touched[held[touched].all(axis=1)]]] = True
    for term, full in zip(problem.terms, ranks, strict=True):
        if term.kind in (Kind.POINT, Kind.RANGE_BEARING):
            known[term.nodes[full & known[bodies[term.nodes[:, 0]]], 1]] = True
    if known[bodies].all():
        return None

    # `motions` takes a small motion of a body's first pose to the motion of each of its nodes.
    b = problem.block_size
    motions = np.tile(np.eye(b), (count, 1, 1))
    motions[:poses] = geometry.adjoint(geometry.between(state[:poses], state[bodies[:poses]]))
    roots, numbers = np.unique(bodies, return_inverse=True)
    diagonal = np.zeros((len(roots), b, b))
    holding = motions * held[:, :, None]
    np.add.at(diagonal, numbers, holding.mT @ holding)
    edges, couplings = [np.empty((0, 2), np.int64)], [np.empty((0, b, b))]
    for term in problem.terms:
        if not term.kind.is_prior:
            term = term.take(bodies[term.nodes[:, 0]] != bodies[term.nodes[:, 1]])
        jacobians = _evenly_weighted_jacobians(term, state) @ motions[term.nodes]
        np.add.at(diagonal, numbers[term.nodes], jacobians.mT @ jacobians)
        if not term.kind.is_prior:
            edges.append(numbers[term.nodes])
            couplings.append(jacobians[:, 0].mT @ jacobians[:, 1])
    # A coordinate that only rounding touches would pass a test against its own diagonal entry.
    entries = np.einsum("nii->ni", diagonal)
    entries[entries < 1e-20] = 0
    matrix = BlockMatrix(diagonal, np.concatenate(edges), np.concatenate(couplings))
    structure = analyse(matrix.edges, np.zeros(len(roots), bool))
    factor = Cholesky(structure, b).factorize(matrix, VANISHING)
    if not factor.pinned.any():
        return None

    slack = np.zeros_like(held)
    slack[roots] = factor.pinned
    moves = np.abs(motions @ factor.null_vector()[numbers, :, None])[:, :, 0]
    moves[poses:, dimension:] = 0
    return slack, moves.max(axis=1) > MOVING


def _evenly_weighted_jacobians(term: Term, state: Floats) -> Floats:
    """Return a row of unit length for each direction that a factor measures, zeros for the rest."""
    scales = np.sqrt(np.einsum("nii->ni", term.information).clip(0))
    divisors = np.where(scales > 0, scales, 1)
    values, vectors = np.linalg.eigh(term.information / divisors[:, None] / divisors[:, :, None])
    measured = (vectors * (values > SINGULAR)[:, None] * scales[:, :, None]).mT
    measured[values[:, 0] > SINGULAR] = np.eye(scales.shape[1])
    rows = measured[:, None] @ term.linearize(state)[1]
    lengths = np.sqrt((rows**2).sum(axis=(1, 3), keepdims=True))
    return rows / np.where(lengths > 0, lengths, 1)


def full_rank(information: Floats) -> Mask:
    full, rows = np.empty(len(information), bool), information.shape[1]
    _mark_full_rank(information, full, np.empty(rows * rows), size(rows))
    return full


@kernel
def _mark_full_rank(information: Floats, full: Mask, scratch: Floats, residual: Size) -> None:
    r, work = len(residual), at(scratch, 0)
    for f in range(len(full)):
        matrix, definite = at(information, f * r * r), True
        for k in range(r * r):
            work[k] = matrix[k]
        for c in range(r):
            definite &= work[c * r + c] > SINGULAR * matrix[c * r + c]
            for i in range(c + 1, r):
                ratio = work[c * r + i] / work[c * r + c]
                for j in range(i, r):
                    work[i * r + j] -= ratio * work[c * r + j]
        full[f] = definite
