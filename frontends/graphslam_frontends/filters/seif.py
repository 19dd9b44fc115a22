"""The sparse extended information filter: a step touches only the robot and a few landmarks.

In place of ξ it keeps η = ξ − Ω·μ, which is what the mean has yet to take in. Cutting the robot's
links makes it overconfident, and its covariances are those of a Markov blanket.
"""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam_frontends.filters.base import OUTLIER_GATE, GaussianFilter, enlarged
from graphslam_frontends.models.motion import motion_jacobians
from graphslam_frontends.models.range_bearing import innovation, placement

ACTIVE = 10  # landmarks linked to the robot; more is nearer to the EKF, and a step costs their cube
RELAXED = 200  # landmarks in each step, in turn, for the mean's recovery
START_INFORMATION = 1e10  # 1/m² and 1/rad²: the first pose is as good as fixed
EXTRA_VARIANCE = 1.0  # times the range's variance: stands in for what the blanket does not show


class Seif(GaussianFilter):
    def __init__(self) -> None:
        super().__init__()
        self._omega, self._eta = START_INFORMATION * np.eye(3), np.zeros(3)
        self._links = np.zeros((0, 0), np.int32)  # each landmark's count of neighbours, and those
        self._active: list[int] = []
        self._turn = 0

    def predict(self, motion: Floats, covariance: Floats) -> None:
        self._sparsify()
        rows = self._settle()
        block = np.ix_(rows, rows)
        self._mean[:3], by_pose, by_noise = motion_jacobians(self._mean, motion)
        back, omega = np.linalg.inv(by_pose), self._omega[block]
        omega[:3] = back.T @ omega[:3]
        omega[:, :3] = omega[:, :3] @ back
        noise = np.linalg.inv(by_noise @ covariance @ by_noise.T)
        omega -= omega[:, :3] @ np.linalg.solve(noise + omega[:3, :3], omega[:3])
        self._omega[block] = (omega + omega.T) / 2

    def update(self, sightings: Floats, covariances: Floats, landmarks: Ints) -> None:
        super().update(sightings, covariances, landmarks)
        _link(self._links, np.array(self._active, np.int64))
        self._settle()
        if self._count:
            _relax(
                self._omega,
                self._eta,
                self._mean,
                self._links,
                self._turn,
                min(RELAXED, self._count),
                self._count,
            )
            self._turn = (self._turn + RELAXED) % self._count
            self._settle()

    def pose(self) -> tuple[Floats, Floats]:
        rows = self._rows(self._active)
        return self._mean[:3].copy(), np.linalg.inv(self._omega[np.ix_(rows, rows)])[:3, :3]

    def landmarks(self) -> tuple[Floats, Floats]:
        size = 3 + 2 * self._count
        rows = np.arange(3, size).reshape(-1, 2)
        return self._points.copy(), np.linalg.inv(self._omega[:size, :size])[
            rows[:, :, None], rows[:, None]
        ]

    def _rows(self, slots: list[int]) -> Ints:
        return np.array([0, 1, 2, *(row for slot in slots for row in (3 + 2 * slot, 4 + 2 * slot))])

    def _settle(self) -> Ints:
        """Solve for the robot and the active landmarks, given the rest, and return their rows."""
        rows = self._rows(self._active)
        step = np.linalg.solve(self._omega[np.ix_(rows, rows)], self._eta[rows])
        self._mean[rows] += step
        _pass_on(self._omega, self._eta, self._links, np.array(self._active, np.int64), step)
        self._eta[rows] = 0
        return rows

    def _sparsify(self) -> None:
        """Cut the robot's links to the landmarks that it saw longest ago."""
        if len(self._active) > ACTIVE:
            rows, cut = self._rows(self._active), 2 * (len(self._active) - ACTIVE)
            omega = self._omega[np.ix_(rows, rows)]

            def removed(part: slice) -> Floats:
                return omega[:, part] @ np.linalg.solve(omega[part, part], omega[part])

            omega += removed(slice(3 + cut)) - removed(slice(3, 3 + cut)) - removed(slice(3))
            omega[:3, 3 : 3 + cut] = omega[3 : 3 + cut, :3] = 0
            self._settle()
            self._omega[np.ix_(rows, rows)], self._active = (
                (omega + omega.T) / 2,
                self._active[-ACTIVE:],
            )

    def _fits(self, sightings: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        pose, covariance = self.pose()
        points, chi2 = self._points, np.empty((len(sightings), self._count))
        for row, (sighting, noise) in enumerate(zip(sightings, covariances, strict=True)):
            point, by_pose, by_sighting = placement(pose, sighting)
            total = by_pose @ covariance @ by_pose.T + by_sighting @ noise @ by_sighting.T
            misses = points - point
            chi2[row] = (
                (misses @ np.linalg.inv(total + EXTRA_VARIANCE * noise[0, 0] * np.eye(2))) * misses
            ).sum(axis=1)
        return chi2, chi2.copy()

    def _correct(self, sightings: Floats, covariances: Floats, slots: Ints) -> None:
        if len(slots):
            seen = geometry.transform(self._mean[:3], geometry.from_polar(sightings))
            noise = covariances[:, 0, 0] + covariances[:, 1, 1] * sightings[:, 0] ** 2
            variance = noise + np.trace(self.pose()[1]) + EXTRA_VARIANCE * covariances[:, 0, 0]
            near = np.square(seen - self._points[slots]).sum(axis=1) < OUTLIER_GATE * variance
            # A closing loop looks like a misreading.
            believed = near | ~np.isin(slots, self._active)
            self._observe(sightings[believed], covariances[believed], slots[believed])

    def _observe(self, sightings: Floats, covariances: Floats, slots: Ints) -> None:
        _observe(self._omega, self._eta, self._mean, sightings, np.linalg.inv(covariances), slots)
        seen = slots.tolist()
        self._active = [slot for slot in self._active if slot not in seen] + list(
            dict.fromkeys(seen)
        )

    def _add(self, sighting: Floats, covariance: Floats) -> None:
        old = 3 + 2 * self._count
        self._mean, self._eta, self._omega = (
            enlarged(a, old + 2) for a in (self._mean, self._eta, self._omega)
        )
        self._links = enlarged(self._links, self._count + 2)
        self._mean[old : old + 2] = placement(self._mean, sighting)[0]
        self._observe(sighting[None].copy(), covariance[None], np.array([self._count]))


@kernel
def _observe(
    omega: Floats, eta: Floats, mean: Floats, sightings: Floats, weights: Floats, slots: Ints
) -> None:
    for s in range(len(slots)):
        j, w = 3 + 2 * slots[s], weights[s]
        h = innovation(mean, mean[j], mean[j + 1], sightings[s])
        rows, along, aside = (
            (0, 1, 2, j, j + 1),
            (-h[2], -h[3], 0.0, h[2], h[3]),
            (-h[4], -h[5], -1.0, h[4], h[5]),
        )
        for a in range(5):
            u, v = along[a] * w[0, 0] + aside[a] * w[1, 0], along[a] * w[0, 1] + aside[a] * w[1, 1]
            eta[rows[a]] += u * h[0] + v * h[1]
            for b in range(5):
                omega[rows[a], rows[b]] += u * along[b] + v * aside[b]


@kernel
def _link(links: Ints, active: Ints) -> None:
    """The next motion will tie all active landmarks to each other."""
    for own in active:
        for other in active:
            known = False
            for k in range(1, links[own, 0] + 1):
                known |= links[own, k] == other
            if not known:
                links[own, 0] += 1
                links[own, links[own, 0]] = other


@kernel
def _pass_on(omega: Floats, eta: Floats, links: Ints, active: Ints, step: Floats) -> None:
    for place in range(len(active)):
        j, dx, dy = 3 + 2 * active[place], step[3 + 2 * place], step[4 + 2 * place]
        for k in range(1, links[active[place], 0] + 1):
            first = 3 + 2 * links[active[place], k]
            for row in range(first, first + 2):
                eta[row] -= omega[j, row] * dx + omega[j + 1, row] * dy


@kernel
def _relax(
    omega: Floats, eta: Floats, mean: Floats, links: Ints, start: int, turns: int, count: int
) -> None:
    """Gauss-Seidel steps on single landmarks."""
    for turn in range(turns):
        slot = (start + turn) % count
        j = 3 + 2 * slot
        a, b, c = omega[j, j], omega[j, j + 1], omega[j + 1, j + 1]
        dx = (c * eta[j] - b * eta[j + 1]) / (a * c - b * b)
        dy = (a * eta[j + 1] - b * eta[j]) / (a * c - b * b)
        mean[j], mean[j + 1] = mean[j] + dx, mean[j + 1] + dy
        for row in range(3):
            eta[row] -= omega[j, row] * dx + omega[j + 1, row] * dy
        for k in range(1, links[slot, 0] + 1):
            for row in range(3 + 2 * links[slot, k], 5 + 2 * links[slot, k]):
                eta[row] -= omega[j, row] * dx + omega[j + 1, row] * dy
