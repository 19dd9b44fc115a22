"""A map's occupancy grid, drawn once for each estimate."""

import threading
from collections.abc import Sequence

import numpy as np

from graphslam.graph import Graph
from graphslam.occupancy import OccupancyGrid, draw_grid
from graphslam.occupancy.grid import RESOLUTION_M
from graphslam.v1.grid_pb2 import DrawGridRequest
from graphslam.wire.grids import from_grid
from graphslam_services.refusals import Refusal, invalid

FINEST_M = 0.01


class Grids:
    """Keeps the grid that was drawn last. Threads may share it."""

    def __init__(self) -> None:
        self._drawing = threading.Lock()
        self._drawn: dict[tuple[int, float], OccupancyGrid] = {}

    def answer(
        self, request: DrawGridRequest, graph: Graph, serial: int, revision: int
    ) -> list[bytes]:
        """`serial` identifies the estimate that `graph` holds."""
        resolution_m = request.resolution_m or RESOLUTION_M
        if not resolution_m >= FINEST_M:
            raise invalid(f"resolution_m is {resolution_m}; ask for cells of {FINEST_M} m or more")
        if not len(graph.scans):
            message = f"{request.name} has no scans to draw a grid from; send some with its poses"
            raise Refusal("FAILED_PRECONDITION", "NO_SCANS", message)
        with self._drawing:
            if (serial, resolution_m) not in self._drawn:
                self._drawn = {(serial, resolution_m): draw_grid(graph, resolution_m)}
            (grid,) = self._drawn.values()
        if request.bounds:
            grid = _cropped(grid, request.bounds[:])
        return [piece.SerializeToString() for piece in from_grid(grid, revision)]


def _cropped(grid: OccupancyGrid, bounds: Sequence[float]) -> OccupancyGrid:
    if len(bounds) != 4 or not (bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise invalid("bounds must be the lowest x and y, and then the highest, in metres")
    origin, size = np.array(grid.origin[:2]), np.array(grid.cells.shape[::-1])
    end = origin + size * grid.resolution_m
    corners = np.reshape(bounds, (2, 2)).clip(origin, end)
    in_cells = ((corners - origin) / grid.resolution_m).round(6)
    low, high = np.floor(in_cells[0]).astype(int), np.ceil(in_cells[1]).astype(int)
    if (low >= high).any():
        raise invalid(
            f"the bounds lie outside the grid, which spans {origin.round(2).tolist()} to "
            f"{end.round(2).tolist()}; ask for a part of that"
        )
    x, y = (origin + low * grid.resolution_m).round(9).tolist()
    cells = grid.cells[low[1] : high[1], low[0] : high[0]]
    return OccupancyGrid(cells, grid.resolution_m, (x, y, 0.0))
