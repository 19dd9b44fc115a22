"""Vectors and quaternions as tuples, for use inside kernels. `geometry` has the array forms."""

import math
from typing import TypeAlias

from graphslam.compiled import helper
from graphslam.sparse.blocks import Pointer

Vector: TypeAlias = tuple[float, float, float]
Quaternion: TypeAlias = tuple[Vector, float]

AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
ZERO = (0.0, 0.0, 0.0)


@helper
def wrap(angle: float) -> float:
    return angle - math.tau * math.floor(angle * (1 / math.tau) + 0.5)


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
