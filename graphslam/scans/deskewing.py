"""Scans deskewed: corrected for the robot's motion while the laser turned."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Mask
from graphslam.scans.outlines import outline_of, thinned
from graphslam.scans.sweep import Sweep

TELLING_RAD = 0.02  # less turning in a sweep moves a point at 3 m by less than a fit can tell
DECISIVE = 1.0  # summed leads in the share of points that fit; a telling scan adds about 0.1


class Deskewer:
    """Common drivers list the beams against the order in which they were taken, and do not say so.

    So both orders are tried while the robot turns, until one has fitted clearly better.
    """

    def __init__(self) -> None:
        self._lead = 0.0

    @property
    def direction(self) -> int:
        return 1 if self._lead >= 0 else -1

    def would_learn(self, swept: Floats) -> bool:
        return abs(self._lead) < DECISIVE and abs(swept[2]) > TELLING_RAD

    def learn(self, share: float, reversed_share: float) -> None:
        self._lead += self.direction * (share - reversed_share)

    def outline(self, scan: Sweep, points: Floats, kept: Mask, swept: Floats) -> Floats:
        """Return the kept points as if taken at once, in mid-sweep. `swept` is its motion."""
        if swept.any():
            times = np.linspace(-0.5, 0.5, len(scan.ranges))[scan.hits] * self.direction
            points = geometry.transform(np.outer(times, swept), points)
        return outline_of(thinned(points[kept], scan.origin), scan.origin)
