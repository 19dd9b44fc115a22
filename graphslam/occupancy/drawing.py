"""Log-odds of occupancy, summed over scans."""

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.compiled import kernel
from graphslam.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.occupancy.grid import (
    FREE,
    MOST_CELLS,
    OCCUPIED,
    UNKNOWN,
    OccupancyGrid,
    check_resolution,
)

# A beam that grazes a wall passes through its cells, so a pass says less than a hit.
HIT, PASS = 1.3, -0.4
MARGIN = 10  # cells


def draw(graph: Graph, resolution_m: float) -> OccupancyGrid:
    check_resolution(resolution_m)
    scans = graph.scans
    if not len(scans):
        raise GraphError("the graph has no scans to draw a grid from; use a laser map's .slam file")
    poses = graph.poses.at(scans.poses)
    if np.isnan(poses).any():
        raise GraphError("a scan's pose has no value yet; optimize the graph first")
    # In cells. Row 0 of each is where its beams start.
    fans = [
        geometry.transform(pose, np.vstack([origin, points])) / resolution_m
        for pose, origin, points in zip(poses, scans.origins, scans.points, strict=True)
    ]
    low = np.floor(np.min([fan.min(axis=0) for fan in fans], axis=0)) - MARGIN
    width, height = np.ceil(np.max([fan.max(axis=0) for fan in fans], axis=0)) + MARGIN - low
    if width * height > MOST_CELLS:
        raise GraphError(
            f"the map spans {width * resolution_m:,.0f} by {height * resolution_m:,.0f} m, which "
            f"is over {MOST_CELLS:,} cells of {resolution_m} m; choose a coarser resolution"
        )
    log_odds = np.zeros((int(height), int(width)), np.float32)
    last_scan = np.zeros(log_odds.shape, np.int32)
    for number, fan in enumerate(fans, 1):
        _add_scan(log_odds, last_scan, number, fan - low)
    cells = np.full(log_odds.shape, UNKNOWN, np.int8)
    cells[last_scan > 0] = FREE
    cells[log_odds > 0] = OCCUPIED
    x, y = (low * resolution_m).round(9).tolist()
    return OccupancyGrid(cells, resolution_m, (x, y, 0.0))


@kernel
def _add_scan(log_odds: Floats, last_scan: NDArray[np.int32], number: int, fan: Floats) -> None:
    """A scan changes each cell once, and its hits go before its passes."""
    for k in range(1, len(fan)):
        row, column = int(fan[k, 1]), int(fan[k, 0])
        if last_scan[row, column] != number:
            last_scan[row, column] = number
            log_odds[row, column] += HIT
    for k in range(1, len(fan)):
        dx, dy = fan[k, 0] - fan[0, 0], fan[k, 1] - fan[0, 1]
        steps = max(abs(dx), abs(dy))
        for step in range(int(steps)):
            along = (step + 0.5) / steps
            row, column = int(fan[0, 1] + dy * along), int(fan[0, 0] + dx * along)
            if last_scan[row, column] != number:
                last_scan[row, column] = number
                log_odds[row, column] += PASS
