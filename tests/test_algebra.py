import numpy as np
from numpy.testing import assert_allclose

from graphslam import Kind, geometry
from graphslam.solver.terms import Term
from tests.worlds import random_poses


def test_planar_residuals_are_exact_at_any_heading(rng):
    headings = np.append(rng.uniform(-20, 20, 1000), np.pi / 4 * np.arange(-16, 17))
    count = len(headings)
    state = np.vstack([np.column_stack([np.zeros((count, 2)), headings]), [1, 0, 0]])
    nodes = np.column_stack([np.arange(count), np.full(count, count)])
    term = Term.plain(Kind.ODOMETRY, nodes, np.zeros((count, 3)), np.zeros((count, 3, 3)), 2)
    errors = term.residuals(state)
    assert_allclose(errors[:, :2].T, [np.cos(headings), -np.sin(headings)], rtol=0, atol=3e-15)


def test_single_planar_poses_give_what_arrays_of_them_do(rng):
    first, second = random_poses(rng, 2, 50, 3.0), random_poses(rng, 2, 50, 3.0)
    for operation in geometry.compose, geometry.between:
        assert_allclose([*map(operation, first, second)], operation(first, second), atol=1e-14)
