"""A landmark's range and bearing from a planar pose, linearised for Kalman updates."""

import math

import numpy as np

from graphslam.arrays import Floats
from graphslam.geometry import polar
from graphslam.geometry.algebra import wrap


def placement(pose: Floats, sighting: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the point that was seen, and its Jacobians by the pose and by the sighting."""
    cos, sin = math.cos(pose[2] + sighting[1]), math.sin(pose[2] + sighting[1])
    dx, dy = sighting[0] * cos, sighting[0] * sin
    return (
        pose[:2] + np.array([dx, dy]),
        np.array([[1, 0, -dy], [0, 1, dx]]),
        np.array([[cos, -dy], [sin, dx]]),
    )


def innovation(pose: Floats, x: float, y: float, sighting: Floats) -> tuple[float, ...]:
    """Return the misses in range and bearing, and their Jacobians by the landmark, row by row.

    By the robot's position the Jacobians are the opposite, and by its heading they are (0, -1).
    """
    offset = x - pose[0], y - pose[1]
    (distance, bearing), (along, across) = polar.planar(offset), polar.planar_jacobian(offset)
    turn = wrap(sighting[1] - bearing + pose[2])
    return sighting[0] - distance, turn, along[0], along[1], across[0], across[1]


def mahalanobis(u: float, v: float, a: float, b: float, c: float) -> tuple[float, float]:
    """Return chi2 of (u, v) under the covariance [[a, b], [b, c]], and its determinant."""
    determinant = a * c - b * b
    return (c * u * u - 2 * b * u * v + a * v * v) / determinant, determinant


def _across(covariance: Floats, row: int, h: tuple[float, ...]) -> tuple[float, float]:
    """One row of Σ·Hᵀ for a pose."""
    x, y = covariance[row, 0], covariance[row, 1]
    return -h[2] * x - h[3] * y, -h[4] * x - h[5] * y - covariance[row, 2]


def projected_covariance(covariance: Floats, h: tuple[float, ...]) -> tuple[float, float, float]:
    """H·Σ·Hᵀ for a pose's Σ, with `h` from `innovation`."""
    x, y, turn = _across(covariance, 0, h), _across(covariance, 1, h), _across(covariance, 2, h)
    return (
        -h[2] * x[0] - h[3] * y[0],
        -h[2] * x[1] - h[3] * y[1],
        -h[4] * x[1] - h[5] * y[1] - turn[1],
    )


def kalman_update(
    pose: Floats, covariance: Floats, h: tuple[float, ...], whole: tuple[float, float, float]
) -> None:
    """The Kalman update of a pose, in place. `whole` is the innovation's covariance."""
    a, b, c = whole
    rows = _across(covariance, 0, h), _across(covariance, 1, h), _across(covariance, 2, h)
    for i in range(3):
        u = (c * rows[i][0] - b * rows[i][1]) / (a * c - b * b)
        v = (a * rows[i][1] - b * rows[i][0]) / (a * c - b * b)
        pose[i] += u * h[0] + v * h[1]
        for j in range(3):
            covariance[i, j] -= u * rows[j][0] + v * rows[j][1]
    pose[2] = wrap(pose[2])
