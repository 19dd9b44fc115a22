"""Log-odds of occupancy, summed over scans."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.compiled import kernel
from graphslam.factors.graph import Graph
from graphslam.model.errors import GraphError, InputError
from graphslam.model.tables import Scans
from graphslam.occupancy.glass import panes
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
HEAD_ON_DEG = 1  # a beam this near the normal of a pane would have returned, if it were still there
MARGIN = 10  # cells of unknown space around the map, so that a planner's inflation has room
# A point may widen the grid if it is within either distance of its pose. So one wrong range costs
# at most 16 million cells, and sensors that see very far keep their points.
REACH_CELLS = 4000  # 200 m at the default resolution, which few planar lasers exceed
REACH_MEDIANS = 10  # times the median distance of all points


def draw(graph: Graph, resolution_m: float, bounds: Sequence[float] = ()) -> OccupancyGrid:
    check_resolution(resolution_m)
    fans, low, high, stray_count = _fans(graph, resolution_m)
    if len(bounds):
        low, high = _window(low, high, bounds, resolution_m)
    width, height = (high - low).tolist()
    if not 0 < width * height <= MOST_CELLS:
        raise GraphError(
            f"the map spans {width * resolution_m:,.6g} by {height * resolution_m:,.6g} m, which "
            f"is over {MOST_CELLS:,} cells of {resolution_m} m; choose a coarser resolution, or "
            "bounds around a part"
        )
    log_odds = np.zeros((int(height), int(width)), np.float32)
    last_scan = np.zeros(log_odds.shape, np.int32)
    glass = np.zeros(log_odds.shape, np.uint8)
    for pane in panes([fan * resolution_m for fan in fans]):
        _add_pane(
            log_odds, glass, pane[:2] / resolution_m - low, pane[2:4] / resolution_m - low, pane[4]
        )
    for number, fan in enumerate(fans, 1):
        _add_scan(log_odds, last_scan, glass, number, fan - low)
    cells = np.full(log_odds.shape, UNKNOWN, np.int8)
    cells[last_scan > 0] = FREE
    cells[log_odds > 0] = OCCUPIED
    x, y = (low * resolution_m).round(9).tolist()
    return OccupancyGrid(cells, resolution_m, (x, y, 0.0), stray_count)


def reach_m(scans: Scans, resolution_m: float) -> float:
    """Return the greatest distance from its pose of a point or a laser that is no stray."""
    hits = _distances(np.concatenate(list(scans.points)))
    usual = np.quantile(hits, 0.5, method="lower") if len(hits) else 0.0
    distances = np.append(hits, _distances(scans.origins))
    near = distances <= max(REACH_CELLS * resolution_m, REACH_MEDIANS * usual)
    return float(distances[near].max(initial=0))


def _distances(points: Floats) -> Floats:
    """The distance is taken along the farther axis."""
    return np.maximum(np.abs(points[:, 0]), np.abs(points[:, 1])).astype(float)


def _fans(graph: Graph, resolution_m: float) -> tuple[list[Floats], Floats, Floats, int]:
    """Return the scans in the map, the corners of the grid, and the count of stray points.

    Places are in cells. Row 0 of each scan is where its beams start.
    """
    scans = graph.scans
    if not len(scans):
        raise GraphError("the graph has no scans to draw a grid from; use a laser map's .slam file")
    poses = graph.poses.at(scans.poses)
    if np.isnan(poses).any():
        raise GraphError("a scan's pose has no value yet; optimize the graph first")
    reach, fans, corners = reach_m(scans, resolution_m), [], []
    for pose, origin, points in zip(poses, scans.origins, scans.points, strict=True):
        local = np.vstack([origin, points])
        fans.append(geometry.transform(pose, local) / resolution_m)
        near = fans[-1][_distances(local) <= reach]
        near = near if len(near) else pose[None, :2] / resolution_m
        corners += [near.min(axis=0), near.max(axis=0)]
    low = np.floor(np.min(corners, axis=0)) - MARGIN
    high = np.ceil(np.max(corners, axis=0)) + MARGIN
    kept, stray_count = [], 0
    for fan in fans:
        inside = ((fan >= low) & (fan < high)).all(axis=1)
        inside &= inside[0]
        stray_count += int((~inside[1:]).sum())
        if inside[0]:
            kept.append(fan if inside.all() else fan[inside])
    return kept, low, high, stray_count


def _window(
    low: Floats, high: Floats, bounds: Sequence[float], resolution_m: float
) -> tuple[Floats, Floats]:
    """Return the corners, in cells, of the part of the grid that the bounds touch."""
    if len(bounds) != 4 or not (bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise InputError("bounds must be the lowest x and y, and then the highest, in metres")
    start_m, end_m = low * resolution_m, high * resolution_m
    corners = (np.reshape(bounds, (2, 2)).clip(start_m, end_m) / resolution_m).round(6)
    low, high = np.floor(corners[0]), np.ceil(corners[1])
    if (low >= high).any():
        raise InputError(
            f"the bounds lie outside the grid, which spans {start_m.round(2).tolist()} to "
            f"{end_m.round(2).tolist()}; ask for a part of that"
        )
    return low, high


def _add_pane(
    log_odds: Floats, glass: NDArray[np.uint8], start: Floats, end: Floats, normal_rad: float
) -> None:
    """Count a hit in each cell of a line, and note its normal there, in degrees from 1 to 180."""
    cells = np.floor(np.linspace(start, end, int(2 * math.dist(start, end)) + 2))
    x, y = cells[((cells >= 0) & (cells < glass.shape[::-1])).all(axis=1)].astype(int).T
    log_odds[y, x] += HIT
    glass[y, x] = round(math.degrees(normal_rad)) % 180 or 180


@kernel
def _add_scan(
    log_odds: Floats,
    last_scan: NDArray[np.int32],
    glass: NDArray[np.uint8],
    number: int,
    fan: Floats,
) -> None:
    """A scan changes each cell once, and its hits go before its passes. It may leave the grid."""
    height, width = log_odds.shape
    for k in range(1, len(fan)):
        x, y = fan[k, 0], fan[k, 1]
        if 0 <= x < width and 0 <= y < height and last_scan[int(y), int(x)] != number:
            last_scan[int(y), int(x)] = number
            log_odds[int(y), int(x)] += HIT
    for k in range(1, len(fan)):
        dx, dy = fan[k, 0] - fan[0, 0], fan[k, 1] - fan[0, 1]
        steps = max(abs(dx), abs(dy))
        bearing_deg = math.degrees(math.atan2(dy, dx))
        # Each step moves one cell along the beam's major axis, so only `side` of them can count.
        start, way, side = (fan[0, 0], dx, width) if steps == abs(dx) else (fan[0, 1], dy, height)
        first = max(0.0, np.floor(-start if way > 0 else start - side) - 1)
        for step in range(int(max(0.0, min(np.floor(steps) - first, side + 3.0)))):
            along = (first + step + 0.5) / steps
            x, y = fan[0, 0] + dx * along, fan[0, 1] + dy * along
            if 0 <= x < width and 0 <= y < height and last_scan[int(y), int(x)] != number:
                normal_deg = glass[int(y), int(x)]
                if normal_deg and abs((bearing_deg - normal_deg + 90) % 180 - 90) > HEAD_ON_DEG:
                    continue
                last_scan[int(y), int(x)] = number
                log_odds[int(y), int(x)] += PASS
