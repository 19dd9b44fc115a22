"""The free space that recent scans have seen."""

import math
from dataclasses import dataclass, field

import numpy as np

from graphslam.arrays import Floats, Mask, frozen
from graphslam.compiled import kernel
from graphslam.scans.sweep import Sweep

BINS = 360  # of bearing; a degree is the coarsest step of common lasers
WIDEST_GAP_RAD = 0.15  # beams further apart than this border the laser's blind sector
NO_RETURN_M = 3.0  # a beam that returns nothing is free this far: even dark things show within it
_BEARINGS = (np.arange(BINS) + 0.5) * (2 * math.pi / BINS)


@dataclass(frozen=True, eq=False)
class FreeSpace:
    """Some scans as range images: for each, a laser's pose and the free range at every bearing."""

    lasers: Floats = field(default_factory=lambda: np.empty((0, 3)))
    ranges: Floats = field(default_factory=lambda: np.empty((0, BINS)))

    def with_scan(self, laser: Floats, scan: Sweep, most: int) -> "FreeSpace":
        """Return the newest `most` scans, with this one."""
        lasers, ranges = self.lasers[1 - most :], self.ranges[1 - most :]
        return FreeSpace(np.vstack([lasers, laser]), np.vstack([ranges, _range_image(scan)]))

    def holds(self, points: Floats, margins_m: Floats) -> Mask:
        """Whether any one scan saw through each point, and through a margin all round it."""
        free = np.zeros(len(points), bool)
        _mark_free(
            frozen(self.lasers), frozen(self.ranges), frozen(points), frozen(margins_m), free
        )
        return free


def _range_image(scan: Sweep) -> Floats:
    """Each bin has the shortest of the beams in it and to either side of it."""
    if not len(scan.ranges):
        return np.zeros(BINS)
    angles = scan.angles % (2 * math.pi)
    order = np.argsort(angles)
    ranges = np.where(scan.hits, scan.ranges, NO_RETURN_M * (scan.ranges == np.inf))[order]
    angles = angles[order]
    after = np.searchsorted(angles, _BEARINGS) % len(angles)
    seen = (angles[after] - angles[after - 1]) % (2 * math.pi) < WIDEST_GAP_RAD
    image = np.minimum(ranges[after], ranges[after - 1]) * seen
    np.minimum.at(image, (angles * (BINS / (2 * math.pi))).astype(int) % BINS, ranges)
    return image


@kernel
def _mark_free(
    lasers: Floats, ranges: Floats, points: Floats, margins_m: Floats, free: Mask
) -> None:
    per_rad = BINS / (2 * math.pi)
    for k in range(len(points)):
        for view in range(len(lasers)):
            dx, dy = points[k, 0] - lasers[view, 0], points[k, 1] - lasers[view, 1]
            range_m = math.sqrt(dx * dx + dy * dy)
            if range_m <= margins_m[k]:
                continue
            middle = math.floor((math.atan2(dy, dx) - lasers[view, 2]) * per_rad)
            reach = int(margins_m[k] / range_m * per_rad) + 1
            free[k] = True
            for column in range(middle - reach, middle + reach + 1):
                if ranges[view, column % BINS] < range_m + margins_m[k]:
                    free[k] = False
                    break
            if free[k]:
                break
