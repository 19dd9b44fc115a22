"""A map of cells."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Mask
from graphslam.model.errors import InputError

FREE, OCCUPIED, UNKNOWN = 0, 100, -1  # as in ROS's nav_msgs/OccupancyGrid
RESOLUTION_M = 0.05  # what Nav2 and its costmaps expect
MOST_CELLS = 2**28  # a square of 800 m at that resolution, and a gigabyte while it is drawn


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """`cells[row, column]` is FREE, OCCUPIED or UNKNOWN. Columns run along x, and rows along y."""

    cells: NDArray[np.int8]
    resolution_m: float
    origin: tuple[float, float, float]
    """map_T_grid, at the outer corner of cell [0, 0]."""
    stray_count: int = 0
    """Scan points that were left out because they lie far beyond all others."""

    def __post_init__(self) -> None:
        check_resolution(self.resolution_m)

    def centres(self, chosen: Mask) -> Floats:
        """Return the centres of the marked cells as rows of (x, y) in the map."""
        in_grid = (np.argwhere(chosen)[:, ::-1] + 0.5) * self.resolution_m
        return geometry.transform(np.array(self.origin), in_grid)


def check_resolution(resolution_m: float) -> None:
    if not 0.001 <= resolution_m <= 1000:  # also catches NaN
        raise InputError(f"the resolution is {resolution_m}; give metres a cell, such as 0.05")
