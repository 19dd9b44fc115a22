"""A simulated city of any size: a random drive on a square grid of streets."""

import numpy as np

from graphslam import Graph, geometry
from graphslam.arrays import Floats, Ints

BLOCK = 10  # poses from one crossing to the next, a metre apart
VISITS = 3  # how often each street is driven, on average: the city grows with the drive
SIGMA_M, SIGMA_RAD = 0.02, 0.005
_WAYS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def city(count: int, dimension: int = 2, seed: int = 0) -> tuple[Graph, Floats]:
    """Return a graph with no guess, and the truth. Each revisit closes a loop to the last visit."""
    rng = np.random.default_rng(seed)
    ways = np.repeat(_turns(count, rng), BLOCK)[:count]
    places = np.cumsum(_WAYS[ways], axis=0)
    truth = np.column_stack([places, geometry.wrap(ways * np.pi / 2)])
    if dimension == 3:
        truth = geometry.to_3d(truth)
        truth[:, 2] = 3 * np.sin(places[:, 0] / 30) * np.sin(places[:, 1] / 40)
    by_place = np.lexsort(places.T)
    again = np.flatnonzero((places[by_place[1:]] == places[by_place[:-1]]).all(axis=1))
    again = again[np.argsort(by_place[again + 1])]

    graph, poses = Graph(dimension), np.arange(count)
    sigmas = [SIGMA_M] * dimension + [SIGMA_RAD] * (2 * dimension - 3)
    for add, first, second in [
        (graph.add_odometry, poses[:-1], poses[1:]),
        (graph.add_relative_pose, by_place[again], by_place[again + 1]),
    ]:
        noise = rng.normal(0, sigmas, (len(first), len(sigmas)))
        noise = noise if dimension == 2 else geometry.from_euler(noise)
        measured = geometry.compose(geometry.between(truth[first], truth[second]), noise)
        add(first, second, measured, sigmas=sigmas)
    return graph, truth


def _turns(count: int, rng: np.random.Generator) -> Ints:
    """Return the direction of each block that is driven. There are no U-turns."""
    side = max(round((count / VISITS / (2 * BLOCK)) ** 0.5), 1)
    x, y, ways = side // 2, side // 2, [0]
    while len(ways) * BLOCK <= count + BLOCK:
        way = (ways[-1] + int(rng.integers(-1, 2))) % 4
        east, north = _WAYS[way].tolist()
        if 0 <= x + east <= side and 0 <= y + north <= side:
            x, y = x + east, y + north
            ways.append(way)
    return np.array(ways[1:])
