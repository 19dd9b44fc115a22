"""What all filters offer, and what the two Gaussian ones share."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import helper
from graphslam.geometry.algebra import wrap

UNKNOWN = -1
MATCH_GATE, NEW_GATE = 6.0, 16.0  # a sighting between the two is neither matched nor new
MISREADING = 50.0  # beyond this chi2, a sighting with an identity is doubted
CONFIRMED, FORGOTTEN = 3, 10  # sightings that make a landmark, and the scans that each may take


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


def motion_slopes(pose: Floats, motion: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the new pose, and its slopes by the old one and by the motion's noise."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    dx, dy = cos * motion[0] - sin * motion[1], sin * motion[0] + cos * motion[1]
    moved = np.array([pose[0] + dx, pose[1] + dy, math.remainder(pose[2] + motion[2], math.tau)])
    cos, sin = math.cos(moved[2]), math.sin(moved[2])
    by_pose = np.array([[1, 0, -dy], [0, 1, dx], [0, 0, 1]])
    return moved, by_pose, np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def spread_after(poses: Floats, moved: Floats, spreads: Floats, noise: Floats) -> Floats:
    """Return the covariances of many poses after one motion, whose noise is in the new frame."""
    by_pose, by_noise = np.tile(np.eye(3), (2, len(moved), 1, 1))
    by_pose[:, 1, 2], by_pose[:, 0, 2] = ((moved - poses)[:, :2] * [1, -1]).T
    by_noise[:, :2, :2] = geometry.rotation_matrix(moved)
    return by_pose @ spreads @ by_pose.mT + by_noise @ noise @ by_noise.mT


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


def placement(pose: Floats, sighting: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the point that was seen, and its slopes by the pose and by the sighting."""
    cos, sin = math.cos(pose[2] + sighting[1]), math.sin(pose[2] + sighting[1])
    dx, dy = sighting[0] * cos, sighting[0] * sin
    return (
        pose[:2] + np.array([dx, dy]),
        np.array([[1, 0, -dy], [0, 1, dx]]),
        np.array([[cos, -dy], [sin, dx]]),
    )


@helper
def innovation(pose: Floats, x: float, y: float, sighting: Floats) -> tuple[float, ...]:
    """Return the misses in range and bearing, and their slopes by the landmark, row by row.

    By the robot's position the slopes are the opposite, and by its heading they are (0, -1).
    """
    dx, dy = x - pose[0], y - pose[1]
    square = max(dx * dx + dy * dy, 1e-12)
    distance = math.sqrt(square)
    turn = wrap(sighting[1] - math.atan2(dy, dx) + pose[2])
    return sighting[0] - distance, turn, dx / distance, dy / distance, -dy / square, dx / square


@helper
def weighed(u: float, v: float, a: float, b: float, c: float) -> tuple[float, float]:
    """Return chi2 of (u, v) under the covariance [[a, b], [b, c]], and its determinant."""
    determinant = a * c - b * b
    return (c * u * u - 2 * b * u * v + a * v * v) / determinant, determinant


@helper
def _across(spread: Floats, row: int, h: tuple[float, ...]) -> tuple[float, float]:
    """One row of Σ·Hᵀ for a pose."""
    x, y = spread[row, 0], spread[row, 1]
    return -h[2] * x - h[3] * y, -h[4] * x - h[5] * y - spread[row, 2]


@helper
def pose_spread(spread: Floats, h: tuple[float, ...]) -> tuple[float, float, float]:
    """H·Σ·Hᵀ for a pose's Σ, with `h` from `innovation`."""
    x, y, turn = _across(spread, 0, h), _across(spread, 1, h), _across(spread, 2, h)
    return (
        -h[2] * x[0] - h[3] * y[0],
        -h[2] * x[1] - h[3] * y[1],
        -h[4] * x[1] - h[5] * y[1] - turn[1],
    )


@helper
def narrow(
    pose: Floats, spread: Floats, h: tuple[float, ...], whole: tuple[float, float, float]
) -> None:
    """The Kalman update of a pose, in place. `whole` is the innovation's covariance."""
    a, b, c = whole
    rows = _across(spread, 0, h), _across(spread, 1, h), _across(spread, 2, h)
    for i in range(3):
        u = (c * rows[i][0] - b * rows[i][1]) / (a * c - b * b)
        v = (a * rows[i][1] - b * rows[i][0]) / (a * c - b * b)
        pose[i] += u * h[0] + v * h[1]
        for j in range(3):
            spread[i, j] -= u * rows[j][0] + v * rows[j][1]
    pose[2] = wrap(pose[2])


def enlarged(array: NDArray[Any], size: int) -> NDArray[Any]:
    """Return the array, with each axis lengthened by half if it is shorter than `size`."""
    return (
        array
        if len(array) >= size
        else np.pad(array, (0, max(size - len(array), len(array) // 4 * 2)))
    )
