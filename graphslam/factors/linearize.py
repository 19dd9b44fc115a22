"""Residuals and Jacobians of any kind of factor. A new kind joins by an entry in `_KINDS`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.factors import point, priors, range_bearing, relative_pose
from graphslam.factors.kinds import Kind
from graphslam.geometry import TANGENT_SIZE, dimension_of

_KINDS: dict[Kind, Callable[[Floats, Ints, Floats, Floats, Floats, Floats], None]] = {
    Kind.ODOMETRY: relative_pose.linearize,
    Kind.RELATIVE_POSE: relative_pose.linearize,
    Kind.RANGE_BEARING: range_bearing.linearize,
    Kind.RANGE: range_bearing.linearize,
    Kind.BEARING: partial(range_bearing.linearize, first=1),
    Kind.POINT: point.linearize,
    Kind.POSE_PRIOR: priors.linearize_pose,
    Kind.POSITION_PRIOR: priors.linearize_position,
}


def linearize(
    kind: Kind, state: Floats, nodes: Ints, measurements: Floats, mountings: Floats
) -> tuple[Floats, Floats]:
    """Return residuals (factor, row) and Jacobians (factor, variable, row, tangent coordinate).

    `state` has a row for each variable, and `nodes` holds each factor's rows of it. A landmark is
    padded to the size of a pose, in the state and in the Jacobians alike.
    """
    dimension = dimension_of(state)
    size = kind.residual_size(dimension)
    errors = np.empty((len(nodes), size))
    jacobians = np.empty((*nodes.shape, size, TANGENT_SIZE[dimension]))
    _KINDS[kind](state, nodes, measurements, mountings, errors, jacobians)
    return errors, jacobians
