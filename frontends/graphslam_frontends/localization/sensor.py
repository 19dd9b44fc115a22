"""What a filter needs to know of a map and of the sensor that reads it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

from graphslam.arrays import Floats
from graphslam.model.sensing import Reading
from graphslam_frontends.localization.mixture import Mixture


class Support(NamedTuple):
    evidence: float
    """For a pose, or against it. `localizer.SURE` makes a fix."""
    fit: float
    """The share of the beams or sightings that the map explains."""
    size: int
    """How many those are in all."""


class View(ABC):
    """One reading, held against the map. All its likelihoods are on one scale."""

    @abstractmethod
    def log_likelihoods(self, poses: Floats, blur_m: float = 0.0, blur_rad: float = 0.0) -> Floats:
        """The blurs are standard deviations of the true pose about each given one."""

    @cached_property
    def places(self) -> Mixture:
        """The likelihood times a uniform prior, where that is not faint."""
        return self._search()

    @abstractmethod
    def support(self, pose: Floats, covariance: Floats) -> Support:
        """Judge a pose. One that is not yet `placed` has to fit better."""

    @abstractmethod
    def _search(self) -> Mixture: ...


class Sensor(ABC):
    variance_m2: float
    """Along each axis, of a robot that could be anywhere in the map."""
    is_dense = False
    """Whether each reading shows all that is in sight, so that a search can skip repeats."""

    @abstractmethod
    def view(self, reading: Reading, novelty: float, *, placed: bool) -> View | None:
        """Return None if the reading says nothing.

        `novelty` runs from near 0, where the robot has not moved since the last reading, to 1.
        `placed` says that the robot is known to be about where the belief has it.
        """

    @abstractmethod
    def check_start(self, pose: Floats) -> None:
        """Refuse a pose that is outside the map."""
