"""Spatial poses (x, y, z, qx, qy, qz, qw), for residual functions. Each returns a tuple."""

import numpy as np

from graphslam.geometry import algebra
from graphslam.geometry.algebra import (
    TINY,
    ZERO,
    Coordinates,
    Number,
    Vector,
    add,
    conjugate,
    cross,
    inner,
    multiply,
    pose_of,
    quaternion_of,
    scale,
    subtract,
    vector_of,
)

__all__ = ["between", "compose", "exp", "inverse", "log", "rotate", "transform"]


def rotate(a_T_b: Coordinates, vector_in_b: Coordinates) -> Vector:
    """Return the vector along the axes of frame a."""
    return algebra.rotate(quaternion_of(a_T_b), vector_of(vector_in_b))


def transform(a_T_b: Coordinates, point_in_b: Coordinates) -> Vector:
    """Return the point in frame a."""
    return add(vector_of(a_T_b), rotate(a_T_b, point_in_b))


def seen_from(a_T_b: Coordinates, point_in_a: Coordinates) -> Vector:
    """Return the point in frame b. Subtracting first keeps it exact far from the origin."""
    offset = subtract(vector_of(point_in_a), vector_of(a_T_b))
    return algebra.rotate(conjugate(quaternion_of(a_T_b)), offset)


def compose(a_T_b: Coordinates, b_T_c: Coordinates) -> tuple[Number, ...]:
    """Return a_T_c."""
    return pose_of(transform(a_T_b, b_T_c), multiply(quaternion_of(a_T_b), quaternion_of(b_T_c)))


def inverse(a_T_b: Coordinates) -> tuple[Number, ...]:
    """Return b_T_a."""
    x, y, z = seen_from(a_T_b, ZERO)
    return x, y, z, -a_T_b[3], -a_T_b[4], -a_T_b[5], a_T_b[6]


def between(map_T_a: Coordinates, map_T_b: Coordinates) -> tuple[Number, ...]:
    """Return a_T_b."""
    turn = multiply(conjugate(quaternion_of(map_T_a)), quaternion_of(map_T_b))
    return pose_of(seen_from(map_T_a, map_T_b), turn)


def exp(tangent: Coordinates) -> tuple[Number, ...]:
    """Return the pose at the end of a screw motion: a translation and then a rotation vector."""
    shift, turn = vector_of(tangent), (tangent[3], tangent[4], tangent[5])
    angle = np.sqrt(inner(turn, turn) + TINY)
    cos, sin = algebra.cos_sin(angle / 2)
    sinc, swing = sin / angle, cross(turn, shift)
    shift = add(shift, scale(swing, 2 * sinc * sinc))
    x, y, z = add(shift, scale(cross(turn, swing), (1 - 2 * sinc * cos) / (angle * angle)))
    return x, y, z, turn[0] * sinc, turn[1] * sinc, turn[2] * sinc, cos


def log(pose: Coordinates) -> tuple[Number, ...]:
    """The inverse of `exp`."""
    shift, axis = vector_of(pose), scale(quaternion_of(pose)[0], np.copysign(1.0, pose[6]))
    sin, cos = np.sqrt(inner(axis, axis) + TINY), np.abs(pose[6])
    half = np.arctan2(sin, cos)
    turn = scale(axis, 2 * half / sin)
    swing, bend = cross(turn, shift), (1 - half * cos / sin) / (4 * half * half)
    x, y, z = add(subtract(shift, scale(swing, 0.5)), scale(cross(turn, swing), bend))
    return x, y, z, turn[0], turn[1], turn[2]


def retract(pose: Coordinates, step: Coordinates) -> tuple[Number, ...]:
    return compose(pose, exp(step))


def local(origin: Coordinates, pose: Coordinates) -> tuple[Number, ...]:
    """v(origin⁻¹·pose), as docs/conventions.md defines it."""
    x, y, z, qx, qy, qz, qw = between(origin, pose)
    twice = np.copysign(2.0, qw)
    return x, y, z, twice * qx, twice * qy, twice * qz
