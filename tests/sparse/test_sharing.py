import numpy as np
import pytest

from graphslam.sparse import sharing
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.structure import analyse
from tests.sparse.test_cholesky import grid_edges, random_matrix


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(sharing, "_cores", lambda: 2)


def test_two_threads_give_the_same_bits_as_one(rng, monkeypatch):
    # Two large parts, and small ones before and after them.
    grid, count = grid_edges(80), 2 * 80**2 + 10
    edges = np.concatenate([grid + 5, grid + 5 + 80**2])
    matrix, vector = random_matrix(rng, count, edges, 6), rng.normal(size=(count, 6))
    structure = analyse(edges, np.arange(count) == count - 1)
    assert len(sharing.crown_of(structure, 6)) > 10
    shared = [Cholesky(structure, 6).factorize(matrix).solve(vector) for _ in range(3)]
    monkeypatch.setattr(sharing, "_cores", lambda: 1)
    alone = Cholesky(structure, 6).factorize(matrix).solve(vector)
    assert all(np.array_equal(solution, alone) for solution in shared)
    np.testing.assert_allclose(matrix @ alone, vector, atol=1e-8)


def test_a_long_band_is_left_to_one_thread():
    nodes = np.arange(100_000)
    edges = np.concatenate([np.column_stack([nodes[:-k], nodes[k:]]) for k in range(1, 6)])
    structure = analyse(edges, nodes == 0)
    assert 2 * structure.product_count * 6**3 > sharing.LEAST_FLOPS
    assert sharing.crown_of(structure, 6) is None
