"""Occupancy grids, and how a graph's scans become one."""

from typing import TYPE_CHECKING

from graphslam.occupancy.grid import FREE, OCCUPIED, RESOLUTION_M, UNKNOWN, OccupancyGrid

if TYPE_CHECKING:
    from graphslam.graph import Graph

__all__ = ["FREE", "OCCUPIED", "UNKNOWN", "OccupancyGrid", "draw_grid"]


def draw_grid(graph: "Graph", resolution_m: float = RESOLUTION_M) -> OccupancyGrid:
    """Draw a graph's scans from its poses. Cell borders lie on multiples of the resolution."""
    from graphslam.occupancy import drawing  # keeps numba out of a client's imports

    return drawing.draw(graph, resolution_m)
