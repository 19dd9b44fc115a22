"""Try a scan at every free place of a grid, in every heading."""

import math

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.occupancy import FREE
from graphslam_frontends.models.distance_field import FAR, Bytes, DistanceField

SPACING_M = 0.2  # Gauss-Newton finds the pose from half of this away
MOST_PLACES = 150_000  # a larger map gets a wider spacing, which bounds a search's time
HEADINGS = 144  # 2.5° apart, which moves an end at 5 m by one spacing
SECTORS = 8  # a place keeps its best heading in each, as a room may fit in several
REACH_M = 15.0  # longer beams are left to the finer steps that follow, unless most are longer
UNCHARTED = 100  # of a wall's 255: an end in unknown space may well be on an unmapped wall
MOST_REACH = 400  # spacings (80 m) of padding, which spare the kernel its bounds checks


class Lattice:
    def __init__(self, field: DistanceField) -> None:
        free = field.cells == FREE
        widened = math.ceil(math.sqrt(np.count_nonzero(free) / MOST_PLACES))
        self._stride = stride = max(round(SPACING_M / field.resolution_m), widened)
        self.spacing_m = stride * field.resolution_m
        middles = np.s_[stride // 2 :: stride, stride // 2 :: stride]
        nearness = np.exp(-0.5 * (field.levels_m / (1.1 * self.spacing_m)) ** 2)
        scores = (255 * nearness).astype(np.uint8)[field.distances[middles]]
        uncharted = field.ends[middles] == FAR
        scores[uncharted] = scores[uncharted].clip(UNCHARTED)
        self._scores = np.pad(scores, MOST_REACH, constant_values=UNCHARTED)
        self._places = np.argwhere(free[middles])
        self._starts = (self._places + MOST_REACH) @ [self._scores.shape[1], 1]
        self.area_m2 = max(len(self._places), 1) * self.spacing_m**2

    def best(self, points: Floats, count: int) -> Floats:
        """Return the poses, in the field's frame, from which most of the points are near walls."""
        ranges = np.hypot(*points.T)
        reach = min(max(REACH_M, float(np.median(ranges))), (MOST_REACH - 1) * self.spacing_m)
        turns = np.zeros((HEADINGS, 1, 3))
        turns[:, 0, 2] = np.arange(HEADINGS) * math.tau / HEADINGS
        steps = np.rint(geometry.rotate(turns, points[ranges <= reach]) / self.spacing_m)
        offsets = steps.astype(np.int64) @ [1, self._scores.shape[1]]
        ranks = np.zeros((len(self._places), SECTORS), np.int32)
        _rank(self._scores.ravel(), self._starts, offsets, ranks)
        flat = ranks.ravel()
        chosen = (
            np.argpartition(-flat, count)[:count] if len(flat) > count else np.arange(len(flat))
        )
        chosen = chosen[np.argsort(-flat[chosen], kind="stable")]
        centres = self._places[chosen // SECTORS, ::-1] * self._stride + self._stride // 2 + 0.5
        return np.column_stack([centres, turns[flat[chosen] % HEADINGS, 0, 2]])


@kernel
def _rank(scores: Bytes, starts: Ints, offsets: Ints, ranks: Ints) -> None:
    """A rank holds a total score and the heading that had it."""
    for place in range(len(starts)):
        for heading in range(HEADINGS):
            total = 0
            for k in range(offsets.shape[1]):
                total += scores[np.uint64(starts[place] + offsets[heading, k])]
            sector = heading // (HEADINGS // SECTORS)
            ranks[place, sector] = max(ranks[place, sector], total * HEADINGS + heading)
