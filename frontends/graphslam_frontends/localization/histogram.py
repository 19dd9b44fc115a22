"""Grid localisation: a histogram over x, y and heading.

Only cells with some probability are held. Each knows where in it that lies on average, so a step
shorter than a cell is not lost. Cells halve and double in size to keep their number in bounds.
"""

import math

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel
from graphslam.geometry.algebra import wrap
from graphslam_frontends.localization.bins import cells_of
from graphslam_frontends.localization.localizer import Localizer
from graphslam_frontends.localization.mcl import move
from graphslam_frontends.localization.mixture import NEGLIGIBLE, Mixture, axes_of, carried_over
from graphslam_frontends.localization.sensor import Sensor, View

FINEST_M, FINEST_HEADINGS = 0.025, 768  # half a usual map cell, and the turn that moves 3 m by that
CELLS, SEARCH_CELLS = 4000, 30_000  # in one place and in several; an update's time follows them
FAINT = 1e-4  # of the likeliest cell of its place (4.3σ out), below which a cell is let go
SPREADING = 0.2  # cells² of motion noise that are saved up, as less hardly reaches a neighbour
_EIGHTHS = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) / 2


class Histogram(Localizer):
    def __init__(self, sensor: Sensor) -> None:
        super().__init__(sensor)
        self._level, self._most = 0, SEARCH_CELLS
        self._pending = np.zeros((3, 3))  # the motion's covariance, in the robot's frame

    @property
    def _headings(self) -> int:
        return max(FINEST_HEADINGS >> self._level, 1)

    @property
    def _cell(self) -> Floats:
        return np.array([*[FINEST_M * 2**self._level] * 2, math.tau / self._headings])

    def _move(self, motion: Floats, noise: Floats) -> None:
        move(self._poses, motion, np.zeros_like(self._poses))
        self._pending = carried_over(self._pending, motion) + noise
        while True:
            cell = self._cell
            axis = axes_of(self._pending / np.outer(cell, cell))[:, -1]
            variance = float(axis @ axis)
            if variance < SPREADING:
                return
            if variance > 16:  # the belief is about to outgrow these cells
                self._level += 1
                continue
            # Three taps, a cell apart, with the variance and kurtosis of a Gaussian.
            step, part = cell * axis / math.sqrt(variance), min(variance, 1 / 3)
            self._pending -= part * np.outer(step, step)
            self._scatter(np.outer([0, -1, 1], step), np.array([1 - part, part / 2, part / 2]))

    def _correct(self, view: View) -> float:
        x, _, heading = np.sqrt(self._cell**2 / 12 + self._pending.diagonal().clip(0))
        return self._weigh(view.log_likelihoods(self._poses, x, heading))

    def _admit(self, places: Mixture, share: float) -> None:
        if share > NEGLIGIBLE:
            self._most = SEARCH_CELLS
            if share > 0.5:  # the old cells' size has no claim on the new belief
                self._level, self._pending = 0, np.zeros((3, 3))
            self._mix(*places.sample(3 * SEARCH_CELLS, np.random.default_rng(0)), share)
            self._gather()

    def _tidy(self, modes: Ints) -> None:
        peaks = np.zeros(modes.max() + 1)
        np.maximum.at(peaks, modes, self._weights)
        self._keep(self._weights > FAINT * peaks[modes])
        self._most = CELLS if self._trusted else SEARCH_CELLS
        if self._level and 10 * len(self._poses) <= self._most:
            offsets, self._level = _EIGHTHS * self._cell, self._level - 1
            self._scatter(offsets, np.full(8, 1 / 8))

    def _moments(self, chosen: Mask) -> tuple[Floats, Floats]:
        mean, scatter = super()._moments(chosen)
        turn = geometry.planar_axes(mean)
        return mean, scatter + np.diag(self._cell**2 / 12) + turn @ self._pending @ turn.T

    def _scatter(self, offsets: Floats, shares: Floats) -> None:
        """Share each cell's probability among these offsets, which are in the robot's frame."""
        slips = np.tile(offsets, (len(self._poses), 1))
        self._poses = np.repeat(self._poses, len(offsets), axis=0)
        self._weights = np.outer(self._weights, shares).ravel()
        move(self._poses, np.zeros(3), slips)
        self._gather()

    def _gather(self) -> None:
        """Add up what lies in each cell."""
        while True:
            labels, count = cells_of(self._poses, self._cell[0], self._headings)
            poses, weights = np.zeros((count, 3)), np.zeros(count)
            _add_up(self._poses, self._weights, labels, poses, weights)
            self._poses, self._weights = poses, weights
            if self._trusted:
                self._keep(weights > FAINT**1.5 * weights.max())
            if len(self._poses) <= self._most:
                return
            self._level += 1


@kernel
def _add_up(poses: Floats, weights: Floats, labels: Ints, centres: Floats, sums: Floats) -> None:
    for p in range(len(poses)):
        cell = labels[p]
        sums[cell] += weights[p]
        share = weights[p] / sums[cell] if sums[cell] > 0 else 1.0
        centres[cell, 0] += share * (poses[p, 0] - centres[cell, 0])
        centres[cell, 1] += share * (poses[p, 1] - centres[cell, 1])
        centres[cell, 2] += share * wrap(poses[p, 2] - centres[cell, 2])
