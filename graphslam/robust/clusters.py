"""Closures whose two ends are both close in time are of one cluster, and share their fate."""

import numpy as np

from graphslam.arrays import Ints
from graphslam.sparse.adjacency import components

_AROUND = np.array([1, (1 << 32) - 1, 1 << 32, (1 << 32) + 1])


def clusters(ends: Ints, reach: int) -> Ints:
    """Label closures by a grid over pairs of poses, in which squares that touch are joined."""
    low, high = np.sort(ends, axis=1).T // reach
    squares, own = np.unique(low << 32 | high, return_inverse=True)
    wanted = squares[:, None] + _AROUND
    found = np.searchsorted(squares, wanted).clip(max=len(squares) - 1)
    touching = squares[found] == wanted
    edges = np.column_stack([np.nonzero(touching)[0], found[touching]])
    return np.unique(components(len(squares), edges)[own], return_inverse=True)[1]
