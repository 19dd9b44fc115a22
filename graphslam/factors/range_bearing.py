"""Range, bearing, or both: a landmark's polar coordinates in the sensor's frame."""

import math

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.factors import point
from graphslam.geometry import algebra

# Nearer than this to the sensor, or to its vertical axis, a direction is undefined.
NEAREST_M = 1e-9


def linearize(
    state: Floats,
    nodes: Ints,
    measurements: Floats,
    mountings: Floats,
    errors: Floats,
    jacobians: Floats,
    first: int = 0,
) -> None:
    """The measurements are a run of (range, azimuth, elevation) that begins at `first`."""
    dimension = 2 if state.shape[1] == 3 else 3
    points = np.empty((len(nodes), dimension))
    point_jacobians = np.empty((len(nodes), 2, dimension, jacobians.shape[3]))
    point.predict(state, nodes, mountings, points, point_jacobians)
    _to_polar(points, point_jacobians, measurements, first, errors, jacobians)


@kernel
def _to_polar(
    points: Floats,
    point_jacobians: Floats,
    measurements: Floats,
    first: int,
    errors: Floats,
    jacobians: Floats,
) -> None:
    dimension = points.shape[1]
    for f in range(len(points)):
        x, y, z = points[f, 0], points[f, 1], points[f, 2] if dimension == 3 else 0.0
        level = max(math.sqrt(x * x + y * y), NEAREST_M)
        distance = math.sqrt(level * level + z * z)
        for r in range(errors.shape[1]):
            if first + r == 0:
                errors[f, r] = distance - measurements[f, r]
                slope = algebra.scale((x, y, z), 1 / distance)
            elif first + r == 1:
                errors[f, r] = algebra.wrap(math.atan2(y, x) - measurements[f, r])
                slope = algebra.scale((-y, x, 0.0), 1 / level**2)
            else:
                errors[f, r] = algebra.wrap(math.atan2(z, level) - measurements[f, r])
                slope = algebra.scale((-x * z / level, -y * z / level, level), 1 / distance**2)
            for end in range(2):
                for c in range(jacobians.shape[3]):
                    total = 0.0
                    for k in range(dimension):
                        total += slope[k] * point_jacobians[f, end, k, c]
                    jacobians[f, end, r, c] = total
