"""Many outlines averaged into one, to fit scans to."""

import math
from dataclasses import dataclass

import numpy as np

from graphslam.arrays import Floats, Ints, Mask, frozen
from graphslam.compiled import kernel
from graphslam.scans.fitting import BUCKET_M, FITTING_M, MOST_STEPS, bucket_of, descend

CELLS = 8  # along a bucket, which makes a cell 5 cm: about a hit's noise
CELL_M = BUCKET_M / CELLS
SMOOTHING_M = 0.1  # along a wall; more would round off door frames


@dataclass(frozen=True, eq=False)
class Fit:
    pose: Floats
    """surface_T_scan."""
    information: Floats
    """What the scan alone says of the pose, along the surface's axes. It may be singular."""
    share: float
    """Of the scan's points, those that lie on the surface."""


class PlanarSurface:
    """One element for each cell that was hit: an outline's row, and then the count of hits."""

    def __init__(self, outline: Floats) -> None:
        corner = (outline[:, :2].min(axis=0) if len(outline) else np.zeros(2)) - 2 * BUCKET_M
        cells = ((outline[:, :2] - corner) / CELL_M).astype(np.int64)
        (x, y), (inner_x, inner_y) = np.divmod(cells.T, CELLS)
        width, height = int(x.max(initial=0)) + 3, int(y.max(initial=0)) + 3
        keys = ((y * width + x) * CELLS + inner_y) * CELLS + inner_x
        order = np.argsort(keys)
        merged, starts = np.zeros((len(keys), 6)), np.empty(width * height + 1, np.int32)
        count = _merge(outline[order], keys[order], merged, starts)
        self.elements = merged[:count].copy()
        self._index = starts, corner[0], corner[1], width
        _smooth(merged[:count], *self._index, self.elements)

    def fit(
        self, outline: Floats, guess: Floats, prior: Floats, start: Floats | None = None
    ) -> Fit:
        """Find the pose of least cost near `start`, given a guess with information `prior`."""
        pose, work = np.array(guess if start is None else start), np.empty((3, 3, 4))
        given = frozen(outline), frozen(guess), frozen(prior)
        misses = np.empty(len(outline))
        share = descend(self.elements, *self._index, *given, pose, MOST_STEPS, work, misses)
        return Fit(pose, work[0, :, :3], share)

    def grade(self, outline: Floats, pose: Floats) -> tuple[Mask, Mask]:
        """Mark the points that lie on the surface at a pose, and those that narrowly miss it."""
        given, misses = (frozen(outline), frozen(pose), frozen(np.eye(3))), np.empty(len(outline))
        descend(self.elements, *self._index, *given, pose.copy(), 1, np.empty((3, 3, 4)), misses)
        return (misses >= 0) & (misses < 0.5), misses > 1.5  # those between are undecided


@kernel
def _merge(outline: Floats, keys: Ints, merged: Floats, starts: Ints) -> int:
    """Average the points of each cell, and note where each bucket starts. Return the count."""
    count = bucket = first = 0
    while first < len(keys):
        while bucket <= keys[first] // CELLS**2:
            starts[bucket] = count
            bucket += 1
        last, element = first, merged[count]
        while last < len(keys) and keys[last] == keys[first]:
            weight = 1.0 if outline[last, 4] else 0.01
            element[0] += outline[last, 0]
            element[1] += outline[last, 1]
            element[2] += weight * outline[last, 2]
            element[3] += weight * outline[last, 3]
            last += 1
        hits, length = last - first, max(math.hypot(element[2], element[3]), 1e-12)
        element[0], element[1] = element[0] / hits, element[1] / hits
        element[2], element[3] = element[2] / length, element[3] / length
        element[4], element[5] = length > 0.4 * hits, hits
        count, first = count + 1, last
    for rest in range(bucket, len(starts)):
        starts[rest] = count
    return count


@kernel
def _smooth(
    merged: Floats, starts: Ints, left: float, bottom: float, width: int, elements: Floats
) -> None:
    """Move each straight element onto the mean line of its neighbours."""
    for k in range(len(merged)):
        x, y, nx, ny = merged[k, 0], merged[k, 1], merged[k, 2], merged[k, 3]
        if not merged[k, 4]:
            continue
        bucket = bucket_of(starts, left, bottom, width, x, y)
        total = mean_x = mean_y = mean_nx = mean_ny = 0.0
        for row in range(bucket - width, bucket + width + 1, width):
            for j in range(starts[row - 1], starts[row + 2]):
                dx, dy = merged[j, 0] - x, merged[j, 1] - y
                nearness = 1 - (dx * dx + dy * dy) / (2.5 * SMOOTHING_M) ** 2
                alike = merged[j, 4] and merged[j, 2] * nx + merged[j, 3] * ny > 0.9
                if nearness > 0 and alike and abs(dx * nx + dy * ny) < FITTING_M:
                    weight = merged[j, 5] * nearness**2
                    total, mean_x, mean_y = (
                        total + weight,
                        mean_x + weight * dx,
                        mean_y + weight * dy,
                    )
                    mean_nx += weight * merged[j, 2]
                    mean_ny += weight * merged[j, 3]
        if total:
            length = math.hypot(mean_nx, mean_ny)
            nx, ny = mean_nx / length, mean_ny / length
            shift = (mean_x * nx + mean_y * ny) / total
            elements[k, 0], elements[k, 1] = x + shift * nx, y + shift * ny
            elements[k, 2], elements[k, 3] = nx, ny
