"""The settings that every engine obeys."""

from collections.abc import Callable
from dataclasses import dataclass

from graphslam.model.errors import InputError
from graphslam.model.graph import FactorGraph


@dataclass(frozen=True)
class Options:
    """See `graphslam.optimize`."""

    initialize: bool = True
    max_iterations: int = 200
    tolerance: float = 1e-6
    progress: Callable[[int, float], None] | None = None
    screened: FactorGraph | None = None
    """The graph as association or robust screening left it: a start in place of the guess."""

    def __post_init__(self) -> None:
        if not self.max_iterations >= 0:
            raise InputError(f"max_iterations is {self.max_iterations}; it must be 0 or more")
        if not 0 <= self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance}; it must be at least 0 and below 1")
