"""Poses from relative poses alone, with no guess: rotations first, and then positions."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.eif.problem import Problem
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.matrix import BlockMatrix
from graphslam.sparse.structure import Structure

# Each edge gets at least this share of the typical weight, so that none leaves a pose undefined.
WEIGHT_FLOOR = 1e-6


def chordal_poses(problem: Problem, roots: Mask, structure: Structure) -> Floats:
    """Return every pose in the frame of its root. `structure` is that of the pose edges."""
    d, count, edges = problem.dimension, problem.pose_count, problem.pose_edges
    links = [term for term in problem.terms if term.kind.links_poses]
    steps = np.concatenate([term.measurements for term in links])
    information = np.concatenate([term.information for term in links])
    turns, eye = geometry.rotation_matrix(steps), np.eye(d)
    factor = Cholesky(structure, d)

    # Rj = Ri·Z is linear in each row of R, once R is no longer required to be a rotation.
    weights = _floored(np.einsum("nii->n", information[:, d:, d:]))
    degrees = np.bincount(edges.ravel(), np.repeat(weights, 2), count)
    relaxed = BlockMatrix(degrees[:, None, None] * eye, edges, -weights[:, None, None] * turns)
    starts = [roots[:, None] * axis for axis in (eye if d == 3 else eye[:1])]
    rows = _solve_from(factor, relaxed, roots, starts, [-(relaxed @ start) for start in starts])
    if d == 2:
        poses: Floats = np.zeros((count, 3))
        poses[:, 2] = np.arctan2(-rows[0][:, 1], rows[0][:, 0])
    else:
        poses = geometry.from_matrix(_nearest_rotations(np.stack(rows, 1)), np.zeros((count, 3)))

    # With the rotations known, tj − ti = Ri·t is linear too.
    frames = geometry.rotation_matrix(poses)[edges[:, 0]]
    moves = np.einsum("nij,nj->ni", frames, steps[:, :d])
    frames = frames @ turns
    stiffness = frames @ np.ascontiguousarray(information[:, :d, :d]) @ frames.mT.copy()
    traces = np.einsum("nii->n", stiffness)
    stiffness += (_floored(traces) - traces)[:, None, None] * eye
    pulls = np.einsum("nij,nj->ni", stiffness, moves)
    diagonal = _sum_at(edges[:, 0], stiffness, count) + _sum_at(edges[:, 1], stiffness, count)
    xi = _sum_at(edges[:, 1], pulls, count) - _sum_at(edges[:, 0], pulls, count)
    springs = BlockMatrix(diagonal, edges, -stiffness)
    poses[:, :d] = _solve_from(factor, springs, roots, [np.zeros((count, d))], [xi])[0]
    return poses


def _floored(weights: Floats) -> Floats:
    positive = weights[weights > 0]
    return weights + (WEIGHT_FLOOR * np.median(positive) if len(positive) else 1.0)


def _sum_at(nodes: Ints, values: Floats, count: int) -> Floats:
    sums = [np.bincount(nodes, column, count) for column in values.reshape(len(nodes), -1).T]
    return np.stack(sums, axis=1, dtype=float).reshape(count, *values.shape[1:])


def _solve_from(
    factor: Cholesky, matrix: BlockMatrix, roots: Mask, starts: list[Floats], pulls: list[Floats]
) -> list[Floats]:
    """Return each start plus the step that its pull causes, with the roots held."""
    matrix.hold(np.repeat(roots[:, None], matrix.diagonal.shape[1], axis=1))
    for pull in pulls:
        pull[roots] = 0
    factor.factorize(matrix)
    return [start + factor.solve(pull) for start, pull in zip(starts, pulls, strict=True)]


def _nearest_rotations(matrices: Floats) -> Floats:
    """Newton-Schulz steps settle most matrices, for far less than an SVD; it takes the rest."""
    lengths = np.sqrt(np.einsum("nij,nij->n", matrices, matrices) / 3)
    rotations = matrices / lengths.clip(1e-300)[:, None, None]
    for _ in range(3):
        squares = rotations.mT.copy() @ rotations
        rotations = rotations @ (1.5 * np.eye(3) - 0.5 * squares)
    volumes = (np.cross(rotations[:, 0], rotations[:, 1]) * rotations[:, 2]).sum(axis=1)
    rough = ~(np.abs(volumes - 1) < 1e-3)
    u, _, vt = np.linalg.svd(np.nan_to_num(matrices[rough]))
    u[:, :, -1] *= np.linalg.det(u @ vt)[:, None]
    rotations[rough] = u @ vt
    return rotations
