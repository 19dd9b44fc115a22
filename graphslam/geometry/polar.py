"""A point's range and bearing, and their Jacobians with respect to the point."""

import numpy as np

from graphslam.geometry.algebra import Coordinates, Number, Vector

# Added to the squared distance from the vertical axis, on which a bearing is undefined.
NEAREST_M2 = 1e-18


def planar(point: Coordinates) -> tuple[Number, Number]:
    """Return (range, bearing)."""
    x, y = point[0], point[1]
    return np.sqrt(x * x + y * y + NEAREST_M2), np.arctan2(y, x)


def spatial(point: Coordinates) -> Vector:
    """Return (range, azimuth, elevation)."""
    (level, azimuth), z = planar(point), point[2]
    return np.sqrt(level * level + z * z), azimuth, np.arctan2(z, level)


def planar_jacobian(point: Coordinates) -> tuple[tuple[Number, Number], tuple[Number, Number]]:
    x, y = point[0], point[1]
    inverse = 1 / np.sqrt(x * x + y * y + NEAREST_M2)
    return (x * inverse, y * inverse), (-y * inverse * inverse, x * inverse * inverse)


def spatial_jacobian(point: Coordinates) -> tuple[Vector, Vector, Vector]:
    (cos, sin), (left_x, left_y) = planar_jacobian(point)
    level = point[0] * cos + point[1] * sin
    (out, up), (back, lift) = planar_jacobian((level, point[2]))
    return (out * cos, out * sin, up), (left_x, left_y, 0.0), (back * cos, back * sin, lift)
