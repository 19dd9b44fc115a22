import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from graphslam_frontends.clouds.neighbours import kd_tree, search, thinned
from graphslam_frontends.clouds.surfaces import NEIGHBOURS, Surface, fit_patch


@pytest.mark.parametrize("count", [1, 5, 13, 2000])
def test_the_tree_finds_what_scipy_finds_also_among_equal_points(rng, count):
    points = rng.normal(size=(count, 3)).round(1) * [10, 1, 0]
    tree, rows, squares = kd_tree(points), np.empty(7, int), np.empty(7)
    for query in rng.normal(size=(50, 3)):
        search(tree, tuple(query), 2.0, rows, squares)
        expected = KDTree(points).query(query, 7, distance_upper_bound=2)[0]
        found = np.linalg.norm(tree.points[rows[rows >= 0]] - query, axis=1)
        assert_allclose(found, expected[np.isfinite(expected)])


def test_thinning_gives_the_mean_of_each_voxel(rng):
    points = rng.normal(size=(3000, 3))
    voxels = np.unique(np.floor(points / 0.7), axis=0, return_inverse=True)[1].ravel()
    means = [points[voxels == voxel].mean(axis=0) for voxel in range(voxels.max() + 1)]
    assert_allclose(np.sort(thinned(points, 0.7), axis=0), np.sort(means, axis=0))


def test_a_patch_has_the_plane_of_its_neighbours_and_a_line_has_none(rng):
    surface = Surface(rng.normal(size=(200, 3)) * [1, 1, 0.1], 0.01)
    for row, near in enumerate(KDTree(surface.points).query(surface.points, NEIGHBOURS)[1]):
        fit_patch(surface.patches, row)
        variances, axes = np.linalg.eigh(np.cov(surface.points[near].T, bias=True))
        assert surface.patches.roughness[row] == pytest.approx(variances[0])
        assert abs(surface.patches.normals[row] @ axes[:, 0]) == pytest.approx(1)
    line = Surface(np.outer(np.arange(30), [1, 2, 3]), 0.01)
    fit_patch(line.patches, 0)
    assert line.patches.roughness[0] == np.inf
