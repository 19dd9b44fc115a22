"""Range, bearing, or both: the polar coordinates of a landmark or a pose in the sensor's frame."""

from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.factors.points import planar_rows, spatial_rows
from graphslam.geometry import polar, se2, se3
from graphslam.geometry.algebra import Coordinates, wrap
from graphslam.model.types import LANDMARK, POSE, FactorType, Residual, declare


def _planar(pose: Coordinates, point: Coordinates, z: Coordinates) -> tuple[Any, Any]:
    seen = se2.seen_from(pose, point)
    (distance, bearing), gradients = polar.planar(seen), polar.planar_jacobian(seen)
    r, b = planar_rows(pose, seen, gradients[0]), planar_rows(pose, seen, gradients[1])
    return (distance - z[0], wrap(bearing - z[1])), ((r[0], b[0]), (r[1], b[1]))


def _spatial(pose: Coordinates, point: Coordinates, z: Coordinates) -> tuple[Any, Any]:
    seen = se3.seen_from(pose, point)
    (distance, azimuth, elevation), gradients = polar.spatial(seen), polar.spatial_jacobian(seen)
    r, a = spatial_rows(pose, seen, gradients[0]), spatial_rows(pose, seen, gradients[1])
    e = spatial_rows(pose, seen, gradients[2])
    errors = distance - z[0], wrap(azimuth - z[1]), wrap(elevation - z[2])
    return errors, ((r[0], a[0], e[0]), (r[1], a[1], e[1]))


def _range(both: Any) -> Residual:
    def range_alone(pose: Coordinates, point: Coordinates, z: Coordinates) -> tuple[Any, Any]:
        errors, (by_pose, by_point) = both(pose, point, (z[0], 0.0, 0.0))
        return errors[:1], (by_pose[:1], by_point[:1])

    return Residual(range_alone, 1, 1, True)


def _bearing(both: Any, size: int) -> Residual:
    def bearing_alone(pose: Coordinates, point: Coordinates, z: Coordinates) -> tuple[Any, Any]:
        errors, (by_pose, by_point) = both(pose, point, (0.0, z[0], z[size - 1]))
        return errors[1:], (by_pose[1:], by_point[1:])

    return Residual(bearing_alone, size, size, True)


def _of_a_pose(residual: Residual) -> Residual:
    """A pose starts with its position, so the residual holds for it too, but not the Jacobians."""
    of_a_point = residual.function
    return residual._replace(function=lambda a, b, z: of_a_point(a, b, z)[0], with_jacobians=False)


def _between_landmarks(a: Floats, b: Floats, z: Floats) -> tuple[float]:
    squared = 0.0
    for axis in range(len(a)):
        squared += (b[axis] - a[axis]) ** 2
    return (np.sqrt(squared) - z[0],)


def _distance(measurements: Floats) -> Floats:
    return measurements[:, 0]


def _ray(bearings: Floats) -> Floats:
    return geometry.from_polar(np.column_stack([np.ones(len(bearings)), bearings]))


def _declare(kind: Kind, residuals: dict[int, Residual], **properties: Any) -> FactorType:
    """Declare a sighting of a landmark, and return the same measurement of a pose."""
    properties |= {"mounted": True, "relative": True}
    declare(kind, (POSE, LANDMARK), residuals, **properties)
    of_poses = {d: _of_a_pose(residual) for d, residual in residuals.items()}
    return declare(f"pose_{kind}", (POSE, POSE), of_poses, **properties)


POSE_RANGE_BEARING = _declare(
    Kind.RANGE_BEARING,
    {2: Residual(_planar, 2, 2, True), 3: Residual(_spatial, 3, 3, True)},
    point=geometry.from_polar,
    distance=_distance,
)
POSE_RANGE = _declare(Kind.RANGE, {2: _range(_planar), 3: _range(_spatial)}, distance=_distance)
POSE_BEARING = _declare(Kind.BEARING, {2: _bearing(_planar, 1), 3: _bearing(_spatial, 2)}, ray=_ray)
LANDMARK_RANGE = declare(
    "landmark_range",
    (LANDMARK, LANDMARK),
    dict.fromkeys((2, 3), Residual(_between_landmarks, 1, 1)),
    distance=_distance,
    relative=True,
)
