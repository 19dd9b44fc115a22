"""Grids to plan in, scipy's shortest paths, and drives along a route."""

import numpy as np
from scipy import sparse

from graphslam import geometry
from graphslam.occupancy import OCCUPIED, OccupancyGrid
from graphslam_frontends.localization import Beams, create_localizer
from graphslam_frontends.models.motion import Drift
from tests import rooms

LASER_M, STEP_M = 4.0, 0.5
DRIFT = Drift((0.03, 0.02, 0.02), (0, 0, 0), (0, 0, 0.02))


def hall(size_m, cell_m):
    """An empty square from the origin, whose walls run through the middle of its outer cells."""
    cells = np.pad(np.zeros([round(size_m / cell_m) - 1] * 2, np.int8), 1, constant_values=OCCUPIED)
    return OccupancyGrid(cells, cell_m, (-cell_m / 2, -cell_m / 2, 0.0))


def cluttered(size, rng):
    """Cells of 5 cm, a fifth or so of them under boxes, with room in the corners."""
    cells = np.zeros((size, size), np.int8)
    for row, column in rng.integers(size // 20, size - size // 10, (250, 2)):
        height, width = rng.integers(1, size // 20 + 1, 2)
        cells[row : row + height, column : column + width] = OCCUPIED
    return OccupancyGrid(cells, 0.05, (0.0, 0.0, 0.0))


def neighbours(free, cell_m):
    """The graph of moves to the eight neighbours that cut no corner, each stored one way."""
    numbers, edges = np.arange(free.size).reshape(free.shape), []
    squares = free[:-1, :-1] & free[1:, :-1] & free[:-1, 1:] & free[1:, 1:]
    for clear, first, second, length in (
        (free[:-1] & free[1:], numbers[:-1], numbers[1:], 1),
        (free[:, :-1] & free[:, 1:], numbers[:, :-1], numbers[:, 1:], 1),
        (squares, numbers[:-1, :-1], numbers[1:, 1:], 2**0.5),
        (squares, numbers[1:, :-1], numbers[:-1, 1:], 2**0.5),
    ):
        edges.append((np.full(clear.sum(), length * cell_m), first[clear], second[clear]))
    lengths, *ends = map(np.concatenate, zip(*edges, strict=True))
    return sparse.csr_array((lengths, ends), (free.size, free.size))


def poses_along(route):
    along = np.append(0, np.hypot(*np.diff(route, axis=0).T).cumsum())
    x, y = (np.interp(np.arange(0, along[-1], STEP_M), along, axis) for axis in route.T)
    return np.column_stack([x, y, np.arctan2(np.gradient(y), np.gradient(x))])


def scans_in_hall(size_m, poses):
    """The true ranges of 60 beams over 270°, and their directions."""
    world, angles = (
        rooms.walls(rooms.box(0, 0, size_m, size_m)),
        np.radians(np.linspace(-135, 135, 60)),
    )
    return np.array([rooms.cast(world, pose, angles, LASER_M) for pose in poses]), angles


def mean_error_m(grid, poses, ranges, angles, seed):
    """Of MCL, which knows the start and the odometry's noise, as the robot follows the poses."""
    rng, localizer, errors = np.random.default_rng(seed), create_localizer(grid, seed=seed), []
    localizer.start_at(poses[0], (0.05, 0.05, 0.02))
    for pose, motion, true in zip(
        poses[1:], geometry.between(poses[:-1], poses[1:]), ranges[1:], strict=True
    ):
        covariance, hits = DRIFT.covariance(motion, 0), np.isfinite(true)
        slip = rng.normal(0, np.sqrt(covariance.diagonal()))
        localizer.predict(geometry.compose(motion, slip), covariance)
        polar = np.column_stack([rng.normal(true[hits], 0.02), angles[hits]])
        estimate = localizer.update(Beams(geometry.from_polar(polar)))
        errors.append(np.hypot(*(estimate.map_T_robot - pose)[:2]))
    return np.mean(errors)
