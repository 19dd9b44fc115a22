"""A map's occupancy grid, drawn once for each estimate."""

import threading

from graphslam.factors.graph import Graph
from graphslam.occupancy import OccupancyGrid, draw_grid
from graphslam.occupancy.grid import RESOLUTION_M
from graphslam.v1.grid_pb2 import DrawGridRequest
from graphslam.wire.grids import from_grid
from graphslam_services.refusals import Refusal, invalid

FINEST_M = 0.01  # about a laser's noise: finer cells cost memory and show nothing more


class Grids:
    """Keeps the grid that was drawn last. Threads may share it."""

    def __init__(self) -> None:
        self._drawing = threading.Lock()
        self._drawn: dict[tuple[float, ...], OccupancyGrid] = {}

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
        key = serial, resolution_m, *request.bounds
        with self._drawing:
            if key not in self._drawn:
                self._drawn = {key: draw_grid(graph, resolution_m, bounds=request.bounds[:])}
            (grid,) = self._drawn.values()
        return [piece.SerializeToString() for piece in from_grid(grid, revision)]
