"""EKF SLAM: one Gaussian over the present pose and all landmarks. An update costs O(n²)."""

import math

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry.algebra import wrap
from graphslam.sparse.blocks import at
from graphslam_frontends.filters.base import OUTLIER_GATE, GaussianFilter, enlarged
from graphslam_frontends.models.motion import motion_jacobians
from graphslam_frontends.models.range_bearing import innovation, mahalanobis, placement


class Ekf(GaussianFilter):
    def __init__(self) -> None:
        super().__init__()
        self._covariance = np.zeros((3, 3))

    def predict(self, motion: Floats, covariance: Floats) -> None:
        self._mean[:3], by_pose, by_noise = motion_jacobians(self._mean, motion)
        size, p = 3 + 2 * self._count, self._covariance
        p[:3, :size] = by_pose @ p[:3, :size]
        p[:3, :3] = p[:3, :3] @ by_pose.T + by_noise @ covariance @ by_noise.T
        p[3:size, :3] = p[:3, 3:size].T

    def pose(self) -> tuple[Floats, Floats]:
        return self._mean[:3].copy(), self._covariance[:3, :3].copy()

    def landmarks(self) -> tuple[Floats, Floats]:
        rows = 3 + np.arange(2 * self._count).reshape(-1, 2)
        return self._points.copy(), self._covariance[rows[:, :, None], rows[:, None]]

    def _fits(self, sightings: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        out = np.empty((2, len(sightings), self._count))
        _fit_all(self._mean, self._covariance, sightings, covariances, out)
        return out[0], out[1]

    def _correct(self, sightings: Floats, covariances: Floats, slots: Ints) -> None:
        gains = np.empty((2, 3 + 2 * self._count))
        _correct(self._mean, self._covariance, sightings, covariances, slots, gains)

    def _add(self, sighting: Floats, covariance: Floats) -> None:
        old = 3 + 2 * self._count
        self._mean, self._covariance = (
            enlarged(a, old + 2) for a in (self._mean, self._covariance)
        )
        new, p = slice(old, old + 2), self._covariance
        self._mean[new], by_pose, by_sighting = placement(self._mean, sighting)
        p[new, :old] = by_pose @ p[:3, :old]
        p[:old, new] = p[new, :old].T
        p[new, new] = p[new, :3] @ by_pose.T + by_sighting @ covariance @ by_sighting.T


def _across(p: Floats, row: int, j: int, h: tuple[float, ...]) -> tuple[float, float]:
    """One row of P·Hᵀ, for the landmark whose x is at j."""
    dx, dy = p[j, row] - p[0, row], p[j + 1, row] - p[1, row]
    return h[2] * dx + h[3] * dy, h[4] * dx + h[5] * dy - p[2, row]


def _innovation_covariance(
    p: Floats, j: int, h: tuple[float, ...], noise: Floats
) -> tuple[float, float, float]:
    """H·P·Hᵀ + R."""
    x, y, turn = _across(p, 0, j, h), _across(p, 1, j, h), _across(p, 2, j, h)
    lx, ly = _across(p, j, j, h), _across(p, j + 1, j, h)
    a = h[2] * (lx[0] - x[0]) + h[3] * (ly[0] - y[0])
    b = h[2] * (lx[1] - x[1]) + h[3] * (ly[1] - y[1])
    c = h[4] * (lx[1] - x[1]) + h[5] * (ly[1] - y[1]) - turn[1]
    return a + noise[0, 0], b + noise[0, 1], c + noise[1, 1]


@kernel
def _fit_all(mean: Floats, p: Floats, sightings: Floats, noises: Floats, out: Floats) -> None:
    for slot in range(out.shape[2]):
        j = 3 + 2 * slot
        for s in range(len(sightings)):
            h = innovation(mean, mean[j], mean[j + 1], sightings[s])
            a, b, c = _innovation_covariance(p, j, h, noises[s])
            chi2, determinant = mahalanobis(h[0], h[1], a, b, c)
            out[0, s, slot], out[1, s, slot] = chi2, chi2 + math.log(determinant)


@kernel
def _correct(
    mean: Floats, p: Floats, sightings: Floats, noises: Floats, slots: Ints, gains: Floats
) -> None:
    size, first, second = gains.shape[1], at(gains, 0), at(gains, gains.shape[1])
    for s in range(len(slots)):
        j = 3 + 2 * slots[s]
        h = innovation(mean, mean[j], mean[j + 1], sightings[s])
        a, b, c = _innovation_covariance(p, j, h, noises[s])
        inflation = max(1.0, mahalanobis(h[0], h[1], a, b, c)[0] / OUTLIER_GATE)
        # A misreading is weighed down: ignoring it could leave the filter lost for good.
        a, b, c = inflation * a, inflation * b, inflation * c
        # With S = L·Lᵀ and W = P·Hᵀ·L⁻ᵀ, the mean gains W·L⁻¹·ν and P loses W·Wᵀ.
        l00 = math.sqrt(a)
        l10 = b / l00
        l11 = math.sqrt(c - l10 * l10)
        u = h[0] / l00
        v = (h[1] - l10 * u) / l11
        for row in range(size):
            along, aside = _across(p, row, j, h)
            first[row] = along / l00
            second[row] = (aside - l10 * first[row]) / l11
            mean[row] += first[row] * u + second[row] * v
        mean[2] = wrap(mean[2])
        for row in range(size):
            out, own_first, own_second = at(p, row * len(p)), first[row], second[row]
            for column in range(size):
                out[column] -= own_first * first[column] + own_second * second[column]
