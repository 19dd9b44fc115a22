import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphslam import Kind, geometry
from graphslam.arrays import frozen
from graphslam.factors.linearize import linearize
from graphslam.solver.retraction import retract
from tests.worlds import measure, random_poses

COUNT = 20
pytestmark = [pytest.mark.parametrize("kind", Kind), pytest.mark.parametrize("dimension", [2, 3])]


def random_case(rng, kind, dimension):
    state = random_poses(rng, dimension, 2 * COUNT, 2.0)
    nodes = np.arange(2 * COUNT).reshape(2, COUNT).T[:, : 1 if kind.is_prior else 2]
    mountings = random_poses(rng, dimension, COUNT)
    sensors = state[:COUNT] if kind.links_poses else geometry.compose(state[:COUNT], mountings)
    others = state[COUNT:, :dimension] if kind.is_sighting else state[COUNT:]
    return state, frozen(nodes), frozen(measure(kind, sensors, others)), frozen(mountings)


def test_a_perfect_measurement_has_no_residual(rng, kind, dimension):
    assert_allclose(linearize(kind, *random_case(rng, kind, dimension))[0], 0, atol=1e-12)


def test_jacobians_equal_finite_differences(rng, kind, dimension):
    state, nodes, _, mountings = random_case(rng, kind, dimension)
    factor = nodes, random_case(rng, kind, dimension)[2], mountings
    jacobians = linearize(kind, state, *factor)[1]
    pose_count = COUNT if kind.is_sighting else 2 * COUNT
    for end, coordinate in np.ndindex(nodes.shape[1], jacobians.shape[3]):
        step = np.zeros((2 * COUNT, jacobians.shape[3]))
        step[nodes[:, end], coordinate] = 1e-6
        ahead, behind = (
            linearize(kind, retract(state, sign * step, pose_count), *factor)[0] for sign in (1, -1)
        )
        assert_allclose(jacobians[:, end, :, coordinate], (ahead - behind) / 2e-6, atol=1e-6)
