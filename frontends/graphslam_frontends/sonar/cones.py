"""Which cells lie in each reading's cone, and the forward model of a reading given those."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel
from graphslam.model.errors import InputError
from graphslam_frontends.models.beam import BeamModel

NOISE_M = 0.03  # of a hobby sonar's range, with the error of its pose
MOST_PAIRS = 40_000_000  # of a reading and a cell; drawing takes about 50 bytes for each


def forward_model(max_range_m: float, resolution_m: float) -> BeamModel:
    """A reading is that of the nearest occupied cell in its cone.

    Sound glances off smooth walls, so a tenth of the readings are taken as lost, and as many as
    stray echoes.
    """
    sigma_m = math.hypot(NOISE_M, resolution_m / 2)
    return BeamModel(0.75, 0.05, 0.1, 0.1, sigma_m, 0.5, max_range_m)


class Cones(NamedTuple):
    """A row for each pair of a reading and a cell in its cone, in the order of the readings."""

    readings: NDArray[np.int32]
    cells: NDArray[np.int32]
    """Numbered row by row."""
    distances_m: NDArray[np.float32]
    bearings: NDArray[np.float32]
    """From 0 on the cone's axis to 1 at its edge."""

    def take(self, rows: Mask | slice) -> "Cones":
        readings, cells, distances_m, bearings = self
        return Cones(readings[rows], cells[rows], distances_m[rows], bearings[rows])


def cones_of(
    poses: Floats, depths_m: Floats, field_of_view_rad: float, resolution_m: float, shape: Ints
) -> Cones:
    """`poses` are the sensor's, from the corner of a grid of this shape."""
    poses, depths = poses / np.array([resolution_m, resolution_m, 1]), depths_m / resolution_m
    room = int((field_of_view_rad / 2 * depths**2 + 3 * depths + 4).sum())
    while room <= MOST_PAIRS:
        cones = Cones(*np.empty((2, room), np.int32), *np.empty((2, room), np.float32))
        count = _fill(poses, depths, field_of_view_rad / 2, shape[0], shape[1], cones)
        if count <= room:
            cones.distances_m[:count] *= resolution_m
            return cones.take(slice(count))
        room = count
    raise InputError(
        f"the {len(poses):,} readings cover {room:,} cells between them, and {MOST_PAIRS:,} is the "
        f"most; choose a resolution above {1.1 * resolution_m * math.sqrt(room / MOST_PAIRS):.2f} m"
    )


@kernel
def _fill(poses: Floats, depths: Floats, half: float, height: int, width: int, out: Cones) -> int:
    """Count the pairs even if `out` is too short. No cone is narrower than a cell."""
    count, sine = 0, math.sin(half)
    for reading in range(len(poses)):
        x, y, depth = poses[reading, 0], poses[reading, 1], depths[reading]
        cos, sin = math.cos(poses[reading, 2]), math.sin(poses[reading, 2])
        for row in range(max(int(y - depth), 0), min(int(y + depth) + 1, height)):
            for column in range(max(int(x - depth), 0), min(int(x + depth) + 1, width)):
                dx, dy = column + 0.5 - x, row + 0.5 - y
                if cos * dx + sin * dy <= 0:
                    continue
                distance = math.sqrt(dx * dx + dy * dy)
                bearing = abs(cos * dy - sin * dx) / max(distance * sine, 0.6)
                if distance <= depth and bearing < 1:
                    if count < len(out.cells):
                        out.readings[count], out.cells[count] = reading, row * width + column
                        out.distances_m[count], out.bearings[count] = distance, bearing
                    count += 1
    return count
