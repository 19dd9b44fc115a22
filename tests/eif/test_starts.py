import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphslam import Graph, eif, geometry
from graphslam.initialize.chordal import _nearest_rotations
from tests.worlds import random_information, random_poses


def exact_graph(rng, dimension, first, second):
    truth = random_poses(rng, dimension, max(*first, *second) + 1, 3.0)
    graph, size = Graph(dimension), geometry.TANGENT_SIZE[dimension]
    steps, information = (
        geometry.between(truth[first], truth[second]),
        random_information(rng, len(first), size, 0.1),
    )
    graph.add_relative_pose(first, second, steps, information=information)
    return graph, truth


def assert_same_poses(found, truth):
    assert_allclose(geometry.to_matrix(found), geometry.to_matrix(truth), atol=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_dead_reckoning_follows_edges_either_way(rng, dimension):
    graph, truth = exact_graph(rng, dimension, [0, 2, 2, 4, 1], [1, 1, 3, 3, 5])
    graph.add_poses(3, truth[3])
    assert_same_poses(eif.dead_reckon(graph).poses.values, truth)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_chordal_start_is_exact_without_noise(rng, dimension):
    first = np.tile(np.arange(30), 2)
    graph, truth = exact_graph(rng, dimension, first, (first + np.repeat([1, 7], 30)) % 30)
    graph.add_poses(np.arange(30), np.vstack([truth[0], random_poses(rng, dimension, 29)]))
    assert_same_poses(eif.initialize(graph).poses.values, truth)


def test_the_nearest_rotation_is_that_of_the_svd(rng):
    matrices = geometry.rotation_matrix(random_poses(rng, 3, 200, 3.0))
    matrices = (matrices + rng.normal(0, 0.15, matrices.shape)) * rng.uniform(1e-9, 9, (200, 1, 1))
    matrices[0], poses = 0, np.empty((200, 7))
    _nearest_rotations(matrices, poses, np.empty((4, 4)))
    u, _, vt = np.linalg.svd(matrices[1:])
    assert_allclose(geometry.rotation_matrix(poses[1:]), u @ vt, atol=1e-6)
    assert poses[0].tolist() == geometry.identity(3).tolist()
