"""Measurements of a part of a sensor's pose in the map: position, heading, height, direction."""

from typing import Any

import numpy as np

from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.geometry import se3
from graphslam.geometry.algebra import (
    AXES,
    TINY,
    ZERO,
    Coordinates,
    Vector,
    conjugate,
    cos_sin,
    inner,
    normal_basis,
    quaternion_of,
    rotate,
    subtract,
    vector_of,
    wrap,
)
from graphslam.model.types import POSE, Residual, declare
from graphslam.model.validation import with_unit_vectors


def _planar_position(pose: Coordinates, z: Coordinates) -> tuple[Any, Any]:
    cos, sin = cos_sin(pose[2])
    return (pose[0] - z[0], pose[1] - z[1]), ((cos, -sin, 0.0), (sin, cos, 0.0))


def _spatial_position(pose: Coordinates, z: Coordinates) -> tuple[Any, Any]:
    back = conjugate(quaternion_of(pose))
    x, y, up = rotate(back, AXES[0]), rotate(back, AXES[1]), rotate(back, AXES[2])
    return subtract(vector_of(pose), vector_of(z)), ((x, ZERO), (y, ZERO), (up, ZERO))


def _planar_heading(pose: Floats, z: Floats) -> tuple[float]:
    return (wrap(pose[2] - z[0]),)


def _spatial_heading(pose: Floats, z: Floats) -> tuple[float]:
    x, y, _ = se3.rotate(pose, AXES[0])
    return (wrap(np.arctan2(y, x) - z[0]),)


def _height(pose: Floats, z: Floats) -> tuple[float]:
    return (pose[2] - z[0],)


def _angle_off(pose: Floats, measured: Vector, in_map: Vector) -> tuple[float, float]:
    """The whole angle, and not its sine, so that upside down is no second minimum."""
    expected = rotate(conjugate(quaternion_of(pose)), in_map)
    east, north = normal_basis(measured)
    x, y = inner(east, expected), inner(north, expected) + TINY
    sin = np.sqrt(x * x + y * y + TINY * TINY)
    stretch = np.arctan2(sin, inner(measured, expected)) / sin
    return stretch * x, stretch * y


def _gravity(pose: Floats, z: Floats) -> tuple[float, float]:
    return _angle_off(pose, vector_of(z), AXES[2])


def _direction(pose: Floats, z: Floats) -> tuple[float, float]:
    return _angle_off(pose, vector_of(z), (z[3], z[4], z[5]))


def _two_unit_vectors(z: Floats, name: str) -> Floats:
    return with_unit_vectors(with_unit_vectors(z, slice(3), name), slice(3, 6), name)


_PRIOR: dict[str, Any] = {"mounted": True, "relative": False}

declare(
    Kind.POSITION_PRIOR,
    (POSE,),
    {2: Residual(_planar_position, 2, 2, True), 3: Residual(_spatial_position, 3, 3, True)},
    point=np.asarray,
    **_PRIOR,
)
HEADING = declare(
    "heading_prior",
    (POSE,),
    {2: Residual(_planar_heading, 1, 1), 3: Residual(_spatial_heading, 1, 1)},
    **_PRIOR,
)
HEIGHT = declare("height_prior", (POSE,), {3: Residual(_height, 1, 1)}, **_PRIOR)
GRAVITY = declare(
    "gravity_prior",
    (POSE,),
    {3: Residual(_gravity, 3, 2)},
    cleaned=lambda up, name: with_unit_vectors(up, slice(3), name),
    **_PRIOR,
)
DIRECTION = declare(
    "direction_prior", (POSE,), {3: Residual(_direction, 6, 2)}, cleaned=_two_unit_vectors, **_PRIOR
)
