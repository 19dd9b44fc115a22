from dataclasses import replace

import numpy as np
import pytest

from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.reuse import inner, solve_with_old_factor
from graphslam.sparse.structure import analyse
from tests.sparse.test_cholesky import random_edges, random_matrix


@pytest.fixture
def system(rng):
    edges = random_edges(rng, 200, 1000)
    matrix = random_matrix(rng, 200, edges, 3)
    factor = Cholesky(analyse(edges, np.zeros(200, bool)), 3).factorize(matrix)
    return factor, matrix, rng.normal(size=(200, 3))


def test_a_matrix_that_changed_a_little_is_solved(system, rng):
    factor, old, vector = system
    matrix = replace(old, diagonal=old.diagonal * rng.uniform(1, 1.3, (200, 1, 1)))
    solution = solve_with_old_factor(factor, matrix, vector, 0.0)
    exact = factor.factorize(matrix).solve(vector)
    assert inner(solution - exact, matrix @ (solution - exact)) < 1e-3 * inner(exact, vector)


@pytest.mark.parametrize("scale", [0.1, 10, np.nan])
def test_a_factor_that_no_longer_fits_is_given_up(system, scale):
    factor, old, vector = system
    matrix = replace(old, diagonal=old.diagonal * scale, couplings=old.couplings * scale)
    assert solve_with_old_factor(factor, matrix, vector, np.inf) is None
