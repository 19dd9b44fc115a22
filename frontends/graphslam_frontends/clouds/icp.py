"""Point-to-plane ICP that leaves alone what the scene does not determine.

Open3D finds the planes and the neighbours. Its own ICP slides along a bare corridor, sums in an
order that changes from run to run, and states the information of a point-to-point fit.
"""

from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam_frontends.clouds.motions import moved
from graphslam_frontends.clouds.surfaces import Surface

# Lengths are in voxels. Each stage has the scale of its robust loss, and takes every nth point.
STAGES = (4.0, 6), (1.5, 4), (0.5, 2), (0.2, 1)
MOST_STEPS = 12  # in a stage
FINEST_NOISE = 0.1  # that a plane is trusted to
LEAST_ALIGNMENT = 0.7  # the cosine between the normals of a pair
# A direction of motion with a smaller share of the constraints is not observed.
LEAST_SHARE = 0.002
# Neighbours share their planes' errors, so the pairs count for at most so many independent ones.
INDEPENDENT_PAIRS = 200
BIAS = 0.03  # from the sensor's calibration and the blur of its motion, which no count averages out


@dataclass(frozen=True, eq=False)
class Match:
    target_T_source: Floats
    information: Floats
    """Of a small motion in the source's frame, translation first; zero along what is free."""
    observed: int
    """How many of the six directions of motion the scene determines."""
    agreement: float
    """The share of the source's planes that lie on the target, in the direction where it is least.

    A floor matches a floor anywhere, so a plain share of the points would say little.
    """


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Rotations are scaled by the source's reach, so that all six directions compare."""

    errors: Floats
    weights: Floats
    rows: Floats
    """∂error/∂motion, by the target's normals."""
    own_rows: Floats
    """The same by the source's normals."""
    distances: Floats


def align(source: Surface, target: Surface, guess: Floats) -> Match:
    """`guess` is target_T_source."""
    voxel_m, pose = max(source.voxel_m, target.voxel_m), guess
    units = np.repeat([1, source.reach_m], 3)
    for scale, stride in STAGES:
        for _ in range(MOST_STEPS):
            pairs = _pair(source, target, pose, scale * voxel_m, stride)
            axes, stiffness = _observed(pairs)
            step = -axes @ (axes.T @ (pairs.rows.T @ (pairs.weights * pairs.errors)) / stiffness)
            pose = moved(pose, step / units)
            if np.linalg.norm(step) < 0.02 * scale * voxel_m:
                break
    pairs = _pair(source, target, pose, STAGES[-1][0] * voxel_m, 1)
    axes, stiffness = _observed(pairs)
    if not len(stiffness):
        return Match(guess, np.zeros((6, 6)), 0, 0.0)
    # Take back what the coarse stages moved along directions that turned out to be free.
    slide = geometry.logarithm(geometry.between(pose, guess)) * units
    pose = moved(pose, (slide - axes @ (axes.T @ slide)) / units)
    total = pairs.weights.sum()
    variance = pairs.weights @ pairs.errors**2 / min(INDEPENDENT_PAIRS, total / 4) / stiffness
    information = axes / (variance + (BIAS * voxel_m) ** 2) @ axes.T * np.outer(units, units)
    return Match(pose, information, len(stiffness), _agreement(source, pairs, voxel_m))


def _pair(source: Surface, target: Surface, pose: Floats, scale_m: float, stride: int) -> _Pairs:
    rotation, voxel_m = geometry.rotation_matrix(pose), max(source.voxel_m, target.voxel_m)
    points, own_normals = source.points[::stride], source.normals[::stride]
    placed = points @ rotation.T + pose[:3]
    nearest, distances = target.nearest(placed)
    errors = np.einsum("ij,ij->i", placed - target.points[nearest], target.normals[nearest])
    normals = target.normals[nearest] @ rotation
    cosines = np.einsum("ij,ij->i", normals, own_normals)
    trusted = max(FINEST_NOISE * voxel_m, scale_m / 4) ** 2
    flat = np.isfinite(source.roughness[::stride])
    weights = (
        (distances < 2 * (scale_m + voxel_m))
        * (~flat | (np.abs(cosines) > LEAST_ALIGNMENT))
        / (1 + target.roughness[nearest] / trusted)
        / (1 + (errors / scale_m) ** 2) ** 2  # Geman-McClure
    )
    own_normals = np.where(flat[:, None], own_normals * np.sign(cosines)[:, None], normals)
    rows, own_rows = (
        np.hstack([n, np.cross(points, n) / source.reach_m]) for n in (normals, own_normals)
    )
    return _Pairs(errors, weights, rows, own_rows, distances)


def _observed(pairs: _Pairs) -> tuple[Floats, Floats]:
    """Return the directions of motion that the pairs determine, as columns, and how stiffly.

    Noisy normals feign a hold along a bare wall, but the two clouds do not agree on it.
    """
    weighted = pairs.rows.T * pairs.weights
    stiffness, axes = np.linalg.eigh(weighted @ pairs.rows)
    agreed = np.einsum("ik,ij,jk->k", axes, weighted @ pairs.own_rows, axes)
    real = np.minimum(agreed, stiffness) > LEAST_SHARE * pairs.weights.sum() + 1e-3
    return axes[:, real], stiffness[real]


def _agreement(source: Surface, pairs: _Pairs, voxel_m: float) -> float:
    flatness = 1 / (1 + source.roughness / (FINEST_NOISE * voxel_m) ** 2)
    # A small cloud, such as a covered sensor's, lies within a large one's voxel of any corner.
    near = (np.abs(pairs.errors) < 0.5 * source.voxel_m) & (pairs.distances < 3 * voxel_m)
    normals = pairs.own_rows[:, :3]
    slack = 5 * LEAST_SHARE * flatness.sum() * np.eye(3) + 1e-9 * np.eye(3)
    whole, matched = ((normals.T * share) @ normals for share in (flatness, flatness * near))
    typical = np.trace(matched) / (np.trace(whole) + 1e-9)
    return float(
        np.linalg.eigvals(np.linalg.solve(whole + slack, matched + typical * slack)).real.min()
    )
