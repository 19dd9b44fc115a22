"""Quantiles of the χ² distribution, which gate squared Mahalanobis distances."""

from functools import cache
from typing import NamedTuple


class Quantiles(NamedTuple):
    median: float
    rare: float
    """Exceeded by 1% of true measurements."""
    extreme: float
    """Exceeded by 0.01%."""


_EXACT = {
    1: Quantiles(0.45, 6.6, 15.1),
    2: Quantiles(1.39, 9.2, 18.4),
    3: Quantiles(2.37, 11.3, 21.1),
    6: Quantiles(5.35, 16.8, 27.9),
}
_NORMAL = 0.0, 2.326, 3.719  # the same quantiles of the standard normal distribution


@cache
def quantiles(size: int) -> Quantiles:
    """Other sizes take Wilson and Hilferty's cube, which is within 2% and needs no scipy."""
    variance = 2 / (9 * size)
    cubes = (size * (1 - variance + z * variance**0.5) ** 3 for z in _NORMAL)
    return _EXACT.get(size) or Quantiles(*cubes)
