"""Robust losses, which bound the influence of a bad measurement."""

from dataclasses import dataclass
from typing import ClassVar

from graphslam.model.errors import InputError

# The values of a factor's `losses` column.
SQUARED, HUBER, CAUCHY, SCALED = 0, 1, 2, 3


@dataclass(frozen=True)
class Loss:
    """`scale` is the whitened residual, in standard deviations, at which the loss sets in."""

    code: ClassVar[int]
    scale: float

    def __post_init__(self) -> None:
        if not 0 < self.scale < float("inf"):
            raise InputError(f"a loss has scale {self.scale}; it must be a finite number above 0")


@dataclass(frozen=True)
class Huber(Loss):
    """Quadratic up to `scale`, linear beyond it."""

    code: ClassVar[int] = HUBER
    scale: float = 1.345


@dataclass(frozen=True)
class Cauchy(Loss):
    """scale² · log(1 + eᵀΩe / scale²): the influence of a far outlier fades to nothing."""

    code: ClassVar[int] = CAUCHY
    scale: float = 2.385


@dataclass(frozen=True)
class DCS(Loss):
    """Dynamic covariance scaling: quadratic up to `scale`, and bounded beyond. Φ is scale²."""

    code: ClassVar[int] = SCALED
    scale: float = 1.0
