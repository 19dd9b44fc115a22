"""Seeded worlds whose landmarks all look alike: orchards, forests, and drives among them."""

import numpy as np

import graphslam
from graphslam import Graph, Kind, eif, geometry

SIGHTING_SIGMA_M = 0.05


def orchard(rng, dimension, size, *, irregular=True):
    """Trees in rows. Some are missing, and none stands quite where it should, if `irregular`."""
    gaps = rng.uniform(2.5, 4.5, 2)
    rows = np.meshgrid(*(np.arange(-10, s + 10, g) for s, g in zip(size, gaps, strict=True)))
    trees = np.zeros((rows[0].size, dimension))
    trees[:, :2] = np.column_stack([row.ravel() for row in rows]) + rng.uniform(0, gaps)
    trees[:, 2:] = 1.0
    if irregular:
        trees = rng.normal(trees, rng.choice([0.0, 0.05, 0.15, 0.3]))
        trees = trees[rng.random(len(trees)) >= rng.choice([0.0, 0.05, 0.2])]
    return trees


def forest(rng, dimension, size):
    """As many trees at random, none within a metre of another. In 3D they may be of one height."""
    count = int(np.prod(np.add(size, 20)) / 12)
    trees = rng.uniform([-10, -10, 0], [size[0] + 10, size[1] + 10, rng.choice([0, 3])], (count, 3))
    gaps = np.linalg.norm(trees[:, None, :2] - trees[:, :2], axis=2)
    return trees[~np.tril(gaps < 1, -1).any(axis=1), :dimension]


def circuit(dimension, size, laps, start=(0, 0)):
    """The poses of a drive around a rectangle of whole metres, a metre apart."""
    headings = np.repeat(np.arange(4) * np.pi / 2, np.tile(size, 2))
    headings = np.resize(headings, int(laps * len(headings)) + 1)
    steps = np.column_stack([np.cos(headings), np.sin(headings)])
    poses = np.column_stack([start + np.cumsum(steps, axis=0) - steps, headings])
    poses[:, 2] = np.arctan2(steps[:, 1], steps[:, 0])
    return poses if dimension == 2 else geometry.to_3d(poses)


def drive(rng, poses, trees, *, reach=6.0, drift=1.0, missed=0.0, labelled=False):
    """Return the graph, and the tree that each sighting saw."""
    d, every = trees.shape[1], np.arange(len(poses))
    sigmas = drift * np.array([0.02, 0.01, 0.004] if d == 2 else [0.02, 0.01, 0.01, *[0.004] * 3])
    noise = rng.normal(0, sigmas, (len(poses) - 1, len(sigmas)))
    graph = Graph(d)
    steps = geometry.retract(geometry.between(poses[:-1], poses[1:]), noise)
    graph.add_odometry(every[:-1], every[1:], steps, sigmas=sigmas)
    near = np.linalg.norm(poses[:, None, :2] - trees[:, :2], axis=2) < reach
    viewers, seen = np.nonzero(near & (rng.random(near.shape) >= missed))
    points = geometry.transform(geometry.inverse(poses[viewers]), trees[seen])
    points = rng.normal(points, SIGHTING_SIGMA_M)
    graph.add_point(viewers, seen if labelled else None, points, sigmas=SIGHTING_SIGMA_M)
    return graph, seen


def two_maps(seed, dimension, plant, *, overlapping):
    """Return two drives, and the true first_T_second. Every other pair has labelled landmarks."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers([12, 8], [25, 17], (2, 2))
    sizes[1] = sizes[rng.integers(2)]
    start = rng.uniform([5, 0], [12, 5]) + (0 if overlapping else np.array([60, 0]))
    trees = plant(rng, dimension, (100, 25))
    paths = circuit(dimension, sizes[0], 1), circuit(dimension, sizes[1], 1, start)
    paths = paths[0], np.roll(paths[1][:-1], rng.integers(len(paths[1])), axis=0)
    graphs = [drive(rng, path, trees, labelled=seed % 2)[0] for path in paths]
    return graphs, geometry.between(paths[0][0], paths[1][0])


def long_loop(seed, dimension, plant):
    """Return a short-sighted drive of over a lap, the tree of each sighting, and the true poses."""
    rng = np.random.default_rng(seed)
    size = rng.integers([20, 15], [40, 30])
    regular = plant is orchard
    trees = (
        orchard(rng, dimension, size, irregular=False) if regular else plant(rng, dimension, size)
    )
    poses = circuit(dimension, size, rng.uniform(1.15, 1.5))
    reach, drift = rng.uniform(3, 4.5), rng.choice([0.5, 2, 5])
    return *drive(rng, poses, trees, reach=reach, drift=drift), poses


def lifelong(seed, dimension, laps):
    """Solve and prune after each lap. Yield each solved graph, and the count of trees seen."""
    rng, size = np.random.default_rng(seed), (16, 10)
    lap, working = 2 * sum(size), Graph(dimension)
    poses = circuit(dimension, size, laps)
    poses[1:, :2] += rng.normal(0, 0.1, (len(poses) - 1, 2))
    graph, seen = drive(rng, poses, forest(rng, dimension, size), reach=5, missed=seed % 3 / 10)
    for end in range(lap, len(poses), lap):
        for table in graph.factors.values():
            newest = table.pose_ids.max(axis=1)
            working.add_table(table.take((end - lap <= newest) & (newest < end)))
        solved = graphslam.optimize(working).graph
        working = eif.prune(solved)
        yield solved, len(set(seen[graph.factors[Kind.POINT].pose_ids[:, 0] < end].tolist()))


def anchored_and_surveyed(seed, dimension):
    """Return a map with an anchor, one with GPS fixes in UTM, and the true first poses of both."""
    rng, size = np.random.default_rng(seed), (16, 10)
    trees = forest(rng, dimension, (30, 15))
    paths = [circuit(dimension, size, 1, start) for start in ([0, 0], rng.uniform([4, 0], [12, 5]))]
    local, surveyed = (drive(rng, path, trees, labelled=seed % 2)[0] for path in paths)
    if seed % 3:
        local.add_poses(0, geometry.identity(dimension), fixed=True)
    else:
        local.add_pose_prior(0, geometry.identity(dimension), sigmas=1e-3)
    utm = np.array([5e5, 5.4e6, rng.uniform(-3, 3)])
    paths = [geometry.compose(utm if dimension == 2 else geometry.to_3d(utm), p) for p in paths]
    rows = np.arange(0, len(paths[1]), 4)
    surveyed.add_position_prior(rows, rng.normal(paths[1][rows, :dimension], 0.2), sigmas=0.2)
    return [local, surveyed], np.array([path[0] for path in paths])
