"""Vectors and quaternions as tuples, for use inside kernels. `geometry` has the array forms."""

import math
from typing import TypeAlias

import numpy as np

from graphslam.compiled import helper
from graphslam.sparse.blocks import Pointer

Vector: TypeAlias = tuple[float, float, float]
Quaternion: TypeAlias = tuple[Vector, float]

AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
ZERO = (0.0, 0.0, 0.0)
LEVEL = (ZERO, 1.0)
# Taylor's series in x², highest power first. Within ±π/4 they are exact to rounding.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_SINC = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))


@helper
def wrap(angle: float) -> float:
    return angle - math.tau * np.floor(angle * (1 / math.tau) + 0.5)


@helper
def cos_sin(angle: float) -> tuple[float, float]:
    """Thrice as fast as the C library's, and as exact for angles of a few turns."""
    quarters = np.rint(angle * (2 / math.pi))
    x, cos, sinc = angle - quarters * (math.pi / 2), 0.0, 0.0
    for k in range(len(_COSINE)):
        cos, sinc = cos * (x * x) + _COSINE[k], sinc * (x * x) + _SINC[k]
    quadrant = int(quarters)
    odd, sign = float(quadrant & 1), float(1 - (quadrant & 2))
    along, across = sign * (1 - odd), sign * odd
    return along * cos - across * x * sinc, across * cos + along * x * sinc


@helper
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@helper
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def scale(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@helper
def inner(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def conjugate(q: Quaternion) -> Quaternion:
    return scale(q[0], -1.0), q[1]


@helper
def multiply(p: Quaternion, q: Quaternion) -> Quaternion:
    vector = add(add(scale(q[0], p[1]), scale(p[0], q[1])), cross(p[0], q[0]))
    return vector, p[1] * q[1] - inner(p[0], q[0])


@helper
def rotate(q: Quaternion, v: Vector) -> Vector:
    twice = scale(cross(q[0], v), 2.0)
    return add(add(v, scale(twice, q[1])), cross(q[0], twice))


@helper
def read_vector(source: Pointer) -> Vector:
    return source[0], source[1], source[2]


@helper
def write_vector(target: Pointer, v: Vector) -> None:
    target[0], target[1], target[2] = v


@helper
def write_row(target: Pointer, translation: Vector, rotation: Vector) -> None:
    """Write one row of a Jacobian with respect to a spatial pose."""
    target[0], target[1], target[2] = translation
    target[3], target[4], target[5] = rotation


@helper
def read_pose(source: Pointer) -> tuple[Vector, Quaternion]:
    return read_vector(source), ((source[3], source[4], source[5]), source[6])


@helper
def write_pose(target: Pointer, origin: Vector, q: Quaternion) -> None:
    """Write a spatial pose, with its quaternion scaled to unit length."""
    shrink = 1 / math.sqrt(inner(q[0], q[0]) + q[1] * q[1])
    write_row(target, origin, scale(q[0], shrink))
    target[6] = q[1] * shrink
