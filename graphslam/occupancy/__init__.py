"""Occupancy grids, and how a graph's scans become one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from graphslam.occupancy.grid import FREE, OCCUPIED, RESOLUTION_M, UNKNOWN, OccupancyGrid

if TYPE_CHECKING:
    from graphslam.factors.graph import Graph

__all__ = ["FREE", "OCCUPIED", "UNKNOWN", "OccupancyGrid", "draw_grid"]


def draw_grid(
    graph: "Graph", resolution_m: float = RESOLUTION_M, *, bounds: Sequence[float] = ()
) -> OccupancyGrid:
    """Draw a graph's scans from its poses. Cell borders lie on multiples of the resolution.

    `bounds` picks a part: the lowest x and y, and then the highest, in metres. A stray point, far
    beyond the reach of the others, does not widen the grid: it is left out, and counted.
    """
    from graphslam.occupancy import drawing  # keeps numba out of a client's imports

    return drawing.draw(graph, resolution_m, bounds)
