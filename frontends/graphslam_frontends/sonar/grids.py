"""From wide-beam readings to a grid, and from several grids to one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.special import logit

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.model.errors import InputError
from graphslam.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from graphslam.occupancy.grid import check_resolution
from graphslam_frontends.logs.ranges import RangeReadings
from graphslam_frontends.sonar import inverse
from graphslam_frontends.sonar.cones import cones_of, forward_model
from graphslam_frontends.sonar.posterior import map_log_odds

METHODS = ("map", "learned", "cone")
RESOLUTION_M = 0.1  # wide beams resolve no more, and time and memory go with the cells
MOST_CELLS = 50_000_000  # drawing takes about 40 bytes for each
REPEAT_RAD = 0.05  # readings within half a cell and this turn repeat each other's errors
FREE_BELOW = -0.3  # log-odds from the readings: a single cone that passes through is enough
# In the MAP grid, an echo from beyond a cell gives it about -4.7. One may be a stray, so it only
# keeps the cell from being drawn as a wall, and it takes two to make it free.
MAP_DOUBT_BELOW, MAP_FREE_BELOW = -3.0, -6.0
LEAST_ARCS = 3  # stray echoes seldom fall on one cell so often


def draw_range_grid(
    readings: RangeReadings, method: str = "map", resolution_m: float = RESOLUTION_M
) -> OccupancyGrid:
    """Draw the MAP grid, or the log-odds grid of the `learned` or the `cone` inverse model."""
    check_resolution(resolution_m)
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    poses, ranges = np.array(readings.map_T_sensor, float), np.array(readings.ranges_m, float)
    # Of the readings from one spot, that with the median range stands for all.
    order = np.argsort(ranges, kind="stable")
    spots = np.floor(poses[order] / [resolution_m / 2, resolution_m / 2, REPEAT_RAD])
    _, spot, counts = np.unique(spots, axis=0, return_inverse=True, return_counts=True)
    kept = order[np.argsort(spot, kind="stable")[counts.cumsum() - 1 - counts // 2]]
    poses, ranges = poses[kept], np.where(ranges < readings.max_range_m, ranges, np.inf)[kept]

    model, field = forward_model(readings.max_range_m, resolution_m), readings.field_of_view_rad
    depths = inverse.depths_m(ranges, model)
    around = np.vstack([poses[:, :2] - depths[:, None], poses[:, :2] + depths[:, None]])
    corner, shape = _bounds(around, resolution_m)
    cones = cones_of(poses - np.append(corner, 0), depths, field, resolution_m, shape)
    prior = float(logit(inverse.PRIOR))
    if method == "learned":
        table = inverse.learn_table(model, field, resolution_m)
        added = inverse.learned_log_odds(cones, ranges, model, table)
    else:
        added = inverse.cone_log_odds(cones, ranges, model)
    if method == "map":
        evidence = map_log_odds(cones, ranges, model, shape.prod(), prior)
        free = evidence < MAP_FREE_BELOW
        # One cell in each cone explains a wall, which leaves it dotted. So the cells that lie on
        # several arcs, and that the readings do not rule out, are drawn too.
        arcs = np.bincount(cones.cells[added > 0], minlength=len(free))
        occupied = (evidence + prior > 0) | ((evidence > MAP_DOUBT_BELOW) & (arcs >= LEAST_ARCS))
    else:
        evidence = np.bincount(cones.cells, added, shape.prod()).astype(float)
        free, occupied = evidence < FREE_BELOW, evidence + prior > 0
    cells = np.select([occupied, free], [OCCUPIED, FREE], UNKNOWN)
    x, y = corner.round(9).tolist()
    return OccupancyGrid(cells.astype(np.int8).reshape(shape), resolution_m, (x, y, 0.0))


def join_grids(grids: Sequence[OccupancyGrid]) -> OccupancyGrid:
    """Take each cell's maximum, on the finest grid's cells: occupied, or else free, or unknown.

    Sensors of different kinds see different obstacles. In one grid they would outvote each other.
    """
    if not grids:
        raise InputError("there are no grids to join; pass one or more")
    finest = min(grids, key=lambda grid: grid.resolution_m)
    size_m, frame = finest.resolution_m, np.array(finest.origin, float)
    placings = [geometry.between(frame, np.array(grid.origin, float)) for grid in grids]
    corners = [
        geometry.transform(placing, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * extent)
        for placing, extent in zip(
            placings, (np.multiply(g.cells.shape[::-1], g.resolution_m) for g in grids), strict=True
        )
    ]
    corner, shape = _bounds(np.vstack(corners), size_m)
    cells = np.full(shape, UNKNOWN, np.int8)
    for grid, placing in zip(grids, placings, strict=True):
        # From the joined grid's row and column to this one's.
        first = geometry.between(placing, np.append(corner + size_m / 2, 0))
        matrix = geometry.rotation_matrix(first).T * size_m / grid.resolution_m
        offset = first[1::-1] / grid.resolution_m - 0.5
        own = ndimage.affine_transform(
            grid.cells, matrix, offset, cells.shape, order=0, mode="grid-constant", cval=UNKNOWN
        )
        np.maximum(cells, own, out=cells)
    x, y, yaw = geometry.compose(frame, np.append(corner, 0)).round(9).tolist()
    return OccupancyGrid(cells, size_m, (x, y, yaw))


def _bounds(points: Floats, resolution_m: float) -> tuple[Floats, Ints]:
    """Return the corner, and the rows and columns, of a grid that holds these points."""
    places = (points / resolution_m).round(6)
    low = np.floor(places.min(axis=0))
    width, height = np.ceil(places.max(axis=0)) - low
    if width * height > MOST_CELLS:
        least_m = resolution_m * math.sqrt(width * height / MOST_CELLS)
        raise InputError(
            f"the map spans {width * resolution_m:,.0f} by {height * resolution_m:,.0f} m; check "
            f"that all poses are in one frame, or choose a resolution above {least_m:.2f} m"
        )
    return low * resolution_m, np.array([height, width], int)
