import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, GraphError, geometry
from tests.worlds import random_poses

STEP = [1, 0, 0]


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda g: g.add_odometry([1, 2], [2, 2], STEP, sigmas=1), "item 1: .*pose 2 to itself"),
        (lambda g: g.add_odometry(1, 2, [1, np.nan, 0], sigmas=1), "not finite"),
        (lambda g: g.add_odometry(1, 2, [1, 0], sigmas=1), r"shape \(2,\)"),
        (lambda g: g.add_odometry(1, 2, STEP), "needs its noise"),
        (lambda g: g.add_odometry(1, 2, STEP, sigmas=[1, 0, 1]), "above 0"),
        (lambda g: g.add_odometry(1, 2, STEP, information=-np.eye(3)), "semi-definite"),
        (lambda g: g.add_odometry(1, 2, STEP, information=np.tri(3)), "not symmetric"),
        (lambda g: g.add_odometry(1, 2, STEP, sigmas=1, ids=0), "id 0 is already in use"),
        (lambda g: g.add_odometry(-1, 2, STEP, sigmas=1), "not an integer from 0"),
        (lambda g: g.add_odometry(1.5, 2, STEP, sigmas=1), "not an integer from 0"),
        (lambda g: g.add_range(1, 2, -3, sigmas=1), "negative"),
        (lambda g: g.add_poses(5, fixed=True), "pose 5 is fixed but has no value"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(add, message):
    graph = Graph()
    graph.add_odometry(0, 1, STEP, sigmas=1)
    with pytest.raises(GraphError, match=message):
        add(graph)
    assert (len(graph.poses), len(graph.landmarks), graph.factor_count) == (2, 0, 1)


def test_large_ids_stay_exact():
    graph = Graph()
    graph.add_odometry([3, 2**64 - 2], [2**64 - 2, 2**64 - 1], STEP, sigmas=0.1)
    poses = graphslam.optimize(graph).poses
    assert poses.ids.tolist() == [3, 2**64 - 2, 2**64 - 1]
    assert_allclose(poses.at(2**64 - 1), [2, 0, 0], atol=1e-12)


@pytest.mark.parametrize("dimension", [2, 3])
def test_poses_obey_the_group_laws(rng, dimension):
    a, b = random_poses(rng, dimension, 50, 2.0), random_poses(rng, dimension, 50, 2.0)
    matrix, adjoint, both = geometry.rotation_matrix, geometry.adjoint, geometry.compose(a, b)
    assert_allclose(geometry.between(a, both), b, atol=1e-12)
    assert_allclose(matrix(both), matrix(a) @ matrix(b), atol=1e-12)
    assert_allclose(adjoint(both), adjoint(a) @ adjoint(b), atol=1e-12)
    assert_allclose(
        matrix(geometry.from_matrix(matrix(a), geometry.position(a))), matrix(a), atol=1e-12
    )


def test_repeated_corrections_keep_quaternions_at_unit_length(rng):
    poses = random_poses(rng, 3, 2)
    for target in random_poses(rng, 3, 200):
        poses = geometry.compose(geometry.compose(target, geometry.inverse(poses[0])), poses)
    assert_allclose(np.linalg.norm(poses[:, 3:], axis=1), 1)
