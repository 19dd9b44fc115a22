"""Clouds thinned to an even density, with the plane that each point lies on."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry.algebra import ZERO, Vector, add, cross, inner, scale, subtract
from graphslam_frontends.clouds.neighbours import KdTree, kd_tree, search, thinned

# Voxels in a cloud's reach. A lidar's rings are about 2° apart, so a finer voxel would show rings
# where there are planes, and a coarser one loses detail. This sets every other length.
VOXELS_IN_REACH = 20
VOXEL_RANGE_M = 0.002, 5.0  # from a depth camera's noise to an aircraft's lidar
NEIGHBOURS = 12  # that a plane is fitted to: a point, and about two voxels round it
LEAST_WIDTH = 0.04  # variance across a patch, as a share of that along it: less is a lidar's ring


class Patches(NamedTuple):
    """The plane round each point of a tree, which is fitted when it is first needed."""

    tree: KdTree
    normals: Floats
    roughness: Floats
    """The variance along the normal: infinite if the neighbours lie in a line, NaN until fitted."""
    rows: Ints
    squares: Floats
    """Work space for the neighbours, as `rows` is."""


class Surface:
    """`baseline_m` is how far apart the viewpoints of the points were."""

    def __init__(self, points: Floats, voxel_m: float, baseline_m: float = 0.0) -> None:
        tree = kd_tree(thinned(points, voxel_m))
        self.points, self.voxel_m, self.baseline_m = tree.points, voxel_m, baseline_m
        normals, roughness = np.zeros_like(tree.points), np.full(len(tree.points), np.nan)
        work = np.empty(NEIGHBOURS, int), np.empty(NEIGHBOURS)
        self.patches = Patches(tree, normals, roughness, *work)

    @cached_property
    def reach_m(self) -> float:
        """How far away a typical point is."""
        return max(float(np.median(np.linalg.norm(self.points, axis=1))), self.voxel_m)


def fitting_voxel(points: Floats, guess_m: float = 0.1) -> float:
    """Return the voxel that suits the cloud's reach. A guess within a fifth of it is kept.

    The reach is taken after thinning, so that it does not depend on how dense the near field is.
    """
    for _ in range(12):
        reach_m = np.median(np.linalg.norm(thinned(points, guess_m), axis=1))
        wanted_m = float(np.clip(reach_m / VOXELS_IN_REACH, *VOXEL_RANGE_M))
        if 1 / 1.2 < wanted_m / guess_m < 1.2:
            break
        guess_m = wanted_m
    return guess_m


def vector_at(rows: Floats, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@kernel
def fit_patch(patches: Patches, row: int) -> None:
    points = patches.tree.points
    centre, count = vector_at(points, row), 0
    search(patches.tree, centre, math.inf, patches.rows, patches.squares)
    mean, x, y, z = ZERO, ZERO, ZERO, ZERO  # the last three are the rows of the covariance
    for neighbour in patches.rows:
        if neighbour >= 0:
            d, count = subtract(vector_at(points, neighbour), centre), count + 1
            mean = add(mean, d)
            x, y, z = add(x, scale(d, d[0])), add(y, scale(d, d[1])), add(z, scale(d, d[2]))
    mean = scale(mean, 1 / count)
    x = subtract(scale(x, 1 / count), scale(mean, mean[0]))
    y = subtract(scale(y, 1 / count), scale(mean, mean[1]))
    z = subtract(scale(z, 1 / count), scale(mean, mean[2]))
    least, middle, most = _eigenvalues(x, y, z)
    x, y, z = _less_diagonal(x, y, z, least)
    normal = cross(x, y)
    for other in cross(y, z), cross(z, x):
        if inner(other, other) > inner(normal, normal):
            normal = other
    patches.roughness[row] = math.inf
    if middle > LEAST_WIDTH * most and inner(normal, normal) > 0:
        patches.roughness[row] = max(least, 0.0)
        for axis in range(3):
            patches.normals[row, axis] = normal[axis] / math.sqrt(inner(normal, normal))


def _eigenvalues(x: Vector, y: Vector, z: Vector) -> Vector:
    """Of a symmetric matrix given by its rows, ascending, by the trigonometric solution."""
    mean = (x[0] + y[1] + z[2]) / 3
    x, y, z = _less_diagonal(x, y, z, mean)
    radius = math.sqrt((inner(x, x) + inner(y, y) + inner(z, z)) / 6) + 1e-30
    angle = math.acos(min(max(inner(x, cross(y, z)) / (2 * radius**3), -1.0), 1.0)) / 3
    most = mean + 2 * radius * math.cos(angle)
    least = mean + 2 * radius * math.cos(angle + math.tau / 3)
    return least, 3 * mean - least - most, most


def _less_diagonal(x: Vector, y: Vector, z: Vector, value: float) -> tuple[Vector, Vector, Vector]:
    return (x[0] - value, x[1], x[2]), (y[0], y[1] - value, y[2]), (z[0], z[1], z[2] - value)
