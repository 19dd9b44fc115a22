"""Weighted sets of planar poses."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints


def moments(poses: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of poses whose weights sum to 1."""
    heaviest = poses[weights.argmax()]
    offsets = poses - heaviest
    offsets[:, 2] = geometry.wrap(offsets[:, 2])
    shift = weights @ offsets
    centred = offsets - shift
    return heaviest + shift, (weights * centred.T) @ centred


def low_variance_draw(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Choose rows in proportion to weights that sum to 1."""
    rungs = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(weights), rungs).clip(max=len(weights) - 1)
