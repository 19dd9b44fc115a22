"""What all filters offer, and what the two Gaussian ones share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam_frontends.logs.stops import UNKNOWN

# Gates are squared Mahalanobis distances. 95% of true sightings lie within the first, and all but
# 0.03% within the second. One between the two is neither matched nor new.
MATCH_GATE, NEW_GATE = 6.0, 16.0
OUTLIER_GATE = 50.0  # no noise explains this (7σ), so the sighting's identity is taken as misread
CONFIRMED = 3  # sightings that make a landmark; clutter seldom falls on one spot so often
FORGOTTEN = 10  # scans without a sighting that end a provisional landmark; it may miss a few


class Filter(ABC):
    """It starts at the origin, and is sure of that."""

    @abstractmethod
    def predict(self, motion: Floats, covariance: Floats) -> None:
        """Move by old_T_new, whose covariance is in the new frame."""

    @abstractmethod
    def update(self, sightings: Floats, covariances: Floats, landmarks: Ints) -> None:
        """Take one scan: rows of (range, bearing) from the robot, and their ids or UNKNOWN."""

    @abstractmethod
    def pose(self) -> tuple[Floats, Floats]:
        """Return map_T_robot, and its covariance with x and y in the map's frame."""

    @abstractmethod
    def landmarks(self) -> tuple[Floats, Floats]:
        """Return their positions and covariances."""

    @property
    def nbytes(self) -> int:
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))


class GaussianFilter(Filter):
    """Maximum-likelihood correspondence with gating, and a list of provisional landmarks."""

    def __init__(self) -> None:
        self._mean, self._count = np.zeros(3), 0
        self._slots: dict[int, int] = {}
        self._provisional = np.empty((0, 4))  # x, y, sightings, scans since the last

    def update(self, sightings: Floats, covariances: Floats, landmarks: Ints) -> None:
        unknown = landmarks == UNKNOWN
        slots = np.array([self._slots.get(name, UNKNOWN) for name in landmarks.tolist()])
        new = ~unknown & (slots == UNKNOWN)
        if unknown.any():
            slots[unknown], strange = self._match(sightings[unknown], covariances[unknown], slots)
            rows = np.flatnonzero(unknown)[strange]
            new[rows] = self._confirm(sightings[rows], covariances[rows])
        seen = slots != UNKNOWN
        self._correct(sightings[seen], covariances[seen], slots[seen])
        for row in np.flatnonzero(new).tolist():
            if unknown[row] or landmarks[row] not in self._slots:
                self._slots |= {} if unknown[row] else {int(landmarks[row]): self._count}
                self._add(sightings[row], covariances[row])
                self._count += 1

    @property
    def _points(self) -> Floats:
        return self._mean[3 : 3 + 2 * self._count].reshape(-1, 2)

    def _match(self, sightings: Floats, covariances: Floats, taken: Ints) -> tuple[Ints, Mask]:
        """Return each sighting's landmark, best fits first, and mark those far from all."""
        slots = np.full(len(sightings), UNKNOWN)
        if not self._count:
            return slots, np.ones(len(slots), bool)
        chi2, costs = self._fits(sightings, covariances)
        costs[:, taken[taken != UNKNOWN]] = costs[~(chi2 < MATCH_GATE)] = np.inf
        while np.isfinite(costs.flat[best := costs.argmin()]):
            row, slot = divmod(int(best), self._count)
            slots[row], costs[row], costs[:, slot] = slot, np.inf, np.inf
        return slots, chi2.min(axis=1) > NEW_GATE

    def _confirm(self, sightings: Floats, covariances: Floats) -> Mask:
        points = geometry.transform(self._mean[:3], geometry.from_polar(sightings))
        reach = 3 * np.sqrt(covariances[:, 0, 0] + covariances[:, 1, 1] * sightings[:, 0] ** 2)
        waiting, confirmed = self._provisional, np.zeros(len(points), bool)
        waiting[:, 3] += 1
        for row, point in enumerate(points):
            distances = np.where(
                waiting[:, 3] > 0, np.linalg.norm(waiting[:, :2] - point, axis=1), np.inf
            )
            if len(waiting) and distances[near := distances.argmin()] < reach[row]:
                waiting[near] = *point, waiting[near, 2] + 1, 0
                confirmed[row] = waiting[near, 2] >= CONFIRMED
            else:
                waiting = np.vstack([waiting, [*point, 1, 0]])
        self._provisional = waiting[(waiting[:, 2] < CONFIRMED) & (waiting[:, 3] < FORGOTTEN)]
        return confirmed

    @abstractmethod
    def _fits(self, sightings: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        """Return chi2, and -2 log likelihood, for each sighting and landmark."""

    @abstractmethod
    def _correct(self, sightings: Floats, covariances: Floats, slots: Ints) -> None: ...

    @abstractmethod
    def _add(self, sighting: Floats, covariance: Floats) -> None: ...


def enlarged(array: NDArray[Any], size: int) -> NDArray[Any]:
    """Return the array, with each axis lengthened by half if it is shorter than `size`."""
    return (
        array
        if len(array) >= size
        else np.pad(array, (0, max(size - len(array), len(array) // 4 * 2)))
    )
