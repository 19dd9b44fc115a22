"""Measurements of a part of a sensor's pose in the map: position, heading, height and tilt."""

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


def _gravity(pose: Floats, z: Floats) -> tuple[float, float]:
    """The whole angle, and not its sine, so that upside down is no second minimum."""
    up, measured = rotate(conjugate(quaternion_of(pose)), AXES[2]), vector_of(z)
    east, north = normal_basis(measured)
    x, y = inner(east, up), inner(north, up) + TINY
    sin = np.sqrt(x * x + y * y + TINY * TINY)
    stretch = np.arctan2(sin, inner(measured, up)) / sin
    return stretch * x, stretch * y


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
