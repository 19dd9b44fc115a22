"""Planar poses (x, y, θ), for residual functions. Each function returns a tuple."""

import numpy as np

from graphslam.geometry.algebra import TINY, Coordinates, Number, Vector, cos_sin, wrap

__all__ = ["between", "compose", "exp", "inverse", "log", "rotate", "transform", "wrap"]


def rotate(a_T_b: Coordinates, vector_in_b: Coordinates) -> tuple[Number, Number]:
    """Return the vector along the axes of frame a."""
    (cos, sin), x, y = cos_sin(a_T_b[2]), vector_in_b[0], vector_in_b[1]
    return cos * x - sin * y, sin * x + cos * y


def transform(a_T_b: Coordinates, point_in_b: Coordinates) -> tuple[Number, Number]:
    """Return the point in frame a."""
    x, y = rotate(a_T_b, point_in_b)
    return a_T_b[0] + x, a_T_b[1] + y


def seen_from(a_T_b: Coordinates, point_in_a: Coordinates) -> tuple[Number, Number]:
    """Return the point in frame b. Subtracting first keeps it exact far from the origin."""
    (cos, sin), x, y = cos_sin(a_T_b[2]), point_in_a[0] - a_T_b[0], point_in_a[1] - a_T_b[1]
    return cos * x + sin * y, cos * y - sin * x


def compose(a_T_b: Coordinates, b_T_c: Coordinates) -> Vector:
    """Return a_T_c."""
    x, y = transform(a_T_b, b_T_c)
    return x, y, wrap(a_T_b[2] + b_T_c[2])


def inverse(a_T_b: Coordinates) -> Vector:
    """Return b_T_a."""
    x, y = seen_from(a_T_b, (0.0, 0.0))
    return x, y, -a_T_b[2]


def between(map_T_a: Coordinates, map_T_b: Coordinates) -> Vector:
    """Return a_T_b."""
    x, y = seen_from(map_T_a, map_T_b)
    return x, y, wrap(map_T_b[2] - map_T_a[2])


def exp(tangent: Coordinates) -> Vector:
    """Return the pose at the end of an arc of constant speed and turn rate."""
    half = tangent[2] / 2
    half += np.copysign(TINY, half)
    cos, sin = cos_sin(half)
    x, y = tangent[0] * (sin / half), tangent[1] * (sin / half)
    return cos * x - sin * y, sin * x + cos * y, wrap(tangent[2])


def log(pose: Coordinates) -> Vector:
    """The inverse of `exp`."""
    turn = wrap(pose[2])
    half = turn / 2 + np.copysign(TINY, turn)
    along = half / np.tan(half)
    return along * pose[0] + turn / 2 * pose[1], along * pose[1] - turn / 2 * pose[0], turn


def retract(pose: Coordinates, step: Coordinates) -> Vector:
    return compose(pose, exp(step))


def local(origin: Coordinates, pose: Coordinates) -> Vector:
    """v(origin⁻¹·pose), as docs/conventions.md defines it."""
    return between(origin, pose)
