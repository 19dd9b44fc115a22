"""A landmark's coordinates: as the sensor sees them, e = X⁻¹·L − z, or in the map, e = L − z."""

from typing import Any

import numpy as np

from graphslam.factors.kinds import Kind
from graphslam.geometry import se2, se3
from graphslam.geometry.algebra import AXES, ZERO, Coordinates, Vector, cross, scale, subtract
from graphslam.model.types import LANDMARK, POSE, Residual, declare, declare_prior


def planar_rows(pose: Coordinates, seen: Any, gradient: Any) -> tuple[Vector, Vector]:
    """Return the Jacobians by the pose and by the landmark of a function of the point `seen`."""
    x, y = se2.rotate(pose, gradient)
    return (-gradient[0], -gradient[1], gradient[0] * seen[1] - gradient[1] * seen[0]), (x, y, 0.0)


def spatial_rows(pose: Coordinates, seen: Vector, gradient: Vector) -> tuple[Any, Any]:
    """Like `planar_rows`."""
    return (scale(gradient, -1.0), cross(gradient, seen)), (se3.rotate(pose, gradient), ZERO)


def _planar(pose: Coordinates, landmark: Coordinates, z: Coordinates) -> tuple[Any, Any]:
    seen = se2.seen_from(pose, landmark)
    x, y = planar_rows(pose, seen, (1.0, 0.0)), planar_rows(pose, seen, (0.0, 1.0))
    return (seen[0] - z[0], seen[1] - z[1]), ((x[0], y[0]), (x[1], y[1]))


def _spatial(pose: Coordinates, landmark: Coordinates, z: Coordinates) -> tuple[Any, Any]:
    seen = se3.seen_from(pose, landmark)
    x, y = spatial_rows(pose, seen, AXES[0]), spatial_rows(pose, seen, AXES[1])
    up = spatial_rows(pose, seen, AXES[2])
    return subtract(seen, (z[0], z[1], z[2])), ((x[0], y[0], up[0]), (x[1], y[1], up[1]))


declare(
    Kind.POINT,
    (POSE, LANDMARK),
    {2: Residual(_planar, 2, 2, True), 3: Residual(_spatial, 3, 3, True)},
    measures=LANDMARK,
    point=np.asarray,
    mounted=True,
    relative=True,
)
declare_prior(LANDMARK)
