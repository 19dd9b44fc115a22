"""Measurements of a sensor's pose, or of its position alone, in the map."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, frozen
from graphslam.factors import relative_pose


def linearize_pose(
    state: Floats,
    nodes: Ints,
    measurements: Floats,
    mountings: Floats,
    errors: Floats,
    jacobians: Floats,
) -> None:
    """e = v(Z⁻¹·X·S): a relative pose, measured from the map's origin to the sensor."""
    count = len(nodes)
    origin = geometry.identity(geometry.dimension_of(state))
    poses, mounted = state[nodes[:, 0]], (mountings != origin).any()
    ends = np.vstack([geometry.compose(poses, mountings) if mounted else poses, origin])
    pairs = frozen(np.column_stack([np.full(count, count), np.arange(count)]))
    both = np.empty((count, 2, *jacobians.shape[2:]))
    relative_pose.linearize(ends, pairs, measurements, mountings, errors, both)
    jacobians[:, 0] = both[:, 1]
    if mounted:
        jacobians[:, 0] @= geometry.adjoint(geometry.inverse(mountings))


def linearize_position(
    state: Floats,
    nodes: Ints,
    measurements: Floats,
    mountings: Floats,
    errors: Floats,
    jacobians: Floats,
) -> None:
    """e = position(X·S) − z."""
    poses, lever = state[nodes[:, 0]], geometry.position(mountings)
    errors[:] = geometry.transform(poses, lever) - measurements
    jacobians[:, 0] = geometry.rotation_matrix(poses) @ geometry.point_motion(lever)
