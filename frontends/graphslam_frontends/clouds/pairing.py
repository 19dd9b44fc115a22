"""The kernels of point-to-plane ICP: pairing points with planes, and Gauss-Newton steps."""

import math
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry import algebra, se3
from graphslam.geometry.algebra import add, conjugate, cross, inner, rotate, scale, subtract
from graphslam.sparse.blocks import at, store
from graphslam_frontends.clouds.neighbours import search
from graphslam_frontends.clouds.surfaces import Patches, fit_patch, vector_at

FINEST_NOISE = 0.1  # voxels, that a plane is trusted to: a rougher patch weighs less
# The Geman-McClure loss widens by so many sigmas of a patch's roughness. Without that, foliage
# would be all outliers, though it is often all that fixes the heading.
ROUGH_SIGMAS = 2.0
MOST_STEPS = 15  # in a stage; one that takes more is sliding, and not converging
SETTLED = 0.02  # a step below this share of the loss's scale ends a stage
DAMPING = 1e-4  # as a share of all weights; it keeps a step finite along a free direction


class Pairs(NamedTuple):
    """A row for each sampled point of the source.

    Rotations are scaled by the source's reach, so that all six directions compare.
    """

    samples: Ints
    errors: Floats
    """The distance from the target's plane; infinite where there is none."""
    weights: Floats
    jacobians: Floats
    """∂error/∂motion, by the target's normals."""
    own_jacobians: Floats
    """The same by the source's normals."""
    nearest: Ints
    square: Floats
    """Work space for one neighbour, as `nearest` is."""


def empty_pairs(available: int, most: int) -> Pairs:
    """The points are in the order of their tree, so even steps sample the whole cloud evenly."""
    count = min(available, most)
    columns = np.empty(count), np.empty(count), np.empty((count, 6)), np.empty((count, 6))
    return Pairs(np.arange(count) * available // count, *columns, np.empty(1, int), np.empty(1))


@kernel
def pair(
    source: Patches, target: Patches, pose: Floats, lengths_m: algebra.Vector, pairs: Pairs
) -> None:
    """`lengths_m` are the scale of the loss, the voxel, and the source's reach."""
    scale_m, voxel_m, reach_m = lengths_m
    origin, turn = algebra.vector_of(pose), algebra.quaternion_of(pose)
    trusted = max(FINEST_NOISE * voxel_m, scale_m / 4) ** 2
    for k, row in enumerate(pairs.samples):
        if math.isnan(source.roughness[row]):
            fit_patch(source, row)
        point, own = vector_at(source.tree.points, row), vector_at(source.normals, row)
        placed, normal = add(origin, rotate(turn, point)), own
        search(target.tree, placed, 2 * (scale_m + voxel_m), pairs.nearest, pairs.square)
        pairs.errors[k], pairs.weights[k], found = math.inf, 0.0, pairs.nearest[0]
        if found >= 0 and math.isnan(target.roughness[found]):
            fit_patch(target, found)
        if found >= 0:
            offset = rotate(conjugate(turn), subtract(placed, vector_at(target.tree.points, found)))
            pairs.errors[k] = inner(offset, own)
            if math.isfinite(target.roughness[found]):
                normal = rotate(conjugate(turn), vector_at(target.normals, found))
                own = own if math.isfinite(source.roughness[row]) else normal
                error, cosine = inner(offset, normal), inner(normal, own)
                pairs.errors[k], own = error, scale(own, math.copysign(1.0, cosine))
                roughness = target.roughness[found]
                loss = (1 + error**2 / (scale_m**2 + ROUGH_SIGMAS**2 * roughness)) ** 2
                pairs.weights[k] = 1 / (1 + roughness / trusted) / loss
        lever = scale(point, 1 / reach_m)
        store(at(pairs.jacobians, 6 * k), (normal, cross(lever, normal)))
        store(at(pairs.own_jacobians, 6 * k), (own, cross(lever, own)))


@kernel
def descend(
    source: Patches,
    target: Patches,
    pose: Floats,
    lengths_m: algebra.Vector,
    pairs: Pairs,
    free: Floats,
    system: Floats,
) -> None:
    """Move `pose` until it settles, but not along `free`, a projection onto some directions.

    `system` is work space of 6 by 7 for the normal equations.
    """
    for _ in range(MOST_STEPS):
        pair(source, target, pose, lengths_m, pairs)
        _solve(pairs, free, system)
        shift = system[0, 6], system[1, 6], system[2, 6]
        swing = system[3, 6], system[4, 6], system[5, 6]
        turn = scale(swing, 1 / lengths_m[2])
        step = shift[0], shift[1], shift[2], turn[0], turn[1], turn[2]
        store(at(pose, 0), se3.retract(pose, step))
        if inner(shift, shift) + inner(swing, swing) < (SETTLED * lengths_m[0]) ** 2:
            break


def _solve(pairs: Pairs, free: Floats, system: Floats) -> None:
    """Leave the Gauss-Newton step in the last column, by Gauss-Jordan elimination."""
    total = 1e-9
    for weight in pairs.weights:
        total += weight
    for i in range(6):
        for j in range(6):
            system[i, j] = total * (DAMPING * (i == j) + free[i, j] / DAMPING)
        system[i, 6] = 0.0
    for k, weight in enumerate(pairs.weights):
        if weight > 0:
            for i in range(6):
                weighted = weight * pairs.jacobians[k, i]
                system[i, 6] -= weighted * pairs.errors[k]
                for j in range(6):
                    system[i, j] += weighted * pairs.jacobians[k, j]
    for i in range(6):
        for j in range(6, i - 1, -1):
            system[i, j] /= system[i, i]
        for other in range(6):
            if other != i:
                for j in range(6, i - 1, -1):
                    system[other, j] -= system[other, i] * system[i, j]
