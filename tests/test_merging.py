import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, GraphError, Kind, geometry
from graphslam.association.constellations import find_overlap
from graphslam_frontends.simulation import Scenario, simulate, write_log
from tests.commands import run
from tests.worlds import chain, random_poses, world

A, B = ord("a") << 56, ord("b") << 56


def candidates(rng, first, second, true, false):
    """Links from poses of one path to poses of another, the true ones first."""
    links, d = Graph(geometry.dimension_of(first)), geometry.dimension_of(first)
    i = rng.integers(0, len(first), true + false)
    j = (i + rng.integers(1, len(second), len(i))) % len(second)
    motions = geometry.compose(
        geometry.between(first[i], second[j]), random_poses(rng, d, len(i), 0.01)
    )
    motions[true:] = random_poses(rng, d, false, 1.5)
    links.add_relative_pose(i, j, motions, sigmas=0.01)
    return links


@pytest.mark.parametrize("dimension", [2, 3])
def test_two_maps_that_count_from_zero_become_one_that_merges_again(rng, tmp_path, dimension):
    (first, ours, _), (second, theirs, _), (third, *_) = (
        world(rng, dimension, []) for _ in range(3)
    )
    first_T_second = random_poses(rng, dimension, 1, 1)[0]
    second.add_poses(0, theirs[0], fixed=True)
    links = candidates(rng, ours, geometry.compose(first_T_second, theirs), 8, 40)
    result = graphslam.merge([first, second], links=links)
    placed = result.maps[1]
    assert (len(result.kept_links), len(result.rejected_links)) == (8, 40)
    assert (placed.joined, placed.frame, placed.symbol) == (True, "map 0", "b")
    miss = geometry.logarithm(geometry.between(first_T_second, placed.transform))
    assert miss @ np.linalg.solve(placed.covariance, miss) < 25
    assert result.poses.ids[[0, 30]].tolist() == [A, B]
    assert second.poses.fixed[0]

    graphslam.write(result, tmp_path / "a.slam")
    again = graphslam.merge(
        [graphslam.read(tmp_path / "a.slam"), third], transforms={1: first_T_second}
    )
    assert [(m.joined, m.symbol) for m in again.maps] == [(True, "")] * 2
    assert_allclose(again.maps[0].transform, geometry.identity(dimension), atol=1e-9)
    assert_allclose(
        geometry.position(again.maps[1].transform), geometry.position(first_T_second), atol=1e-6
    )


def test_false_links_alone_join_nothing(rng):
    for _ in range(10):
        (first, ours, _), (second, theirs, _) = (world(rng, 2, [], count=200) for _ in range(2))
        second.add_poses(0, [5, 6, 1])
        result = graphslam.merge([first, second], links=candidates(rng, ours, theirs, 0, 100))
        assert ([m.joined for m in result.maps], len(result.kept_links)) == ([False, False], 0)
        assert_allclose(result.poses.at([A, B]), [[0, 0, 0], [5, 6, 1]], atol=1e-9)
        assert "map 1 is not joined" in result.warnings[-1]


def test_a_link_in_two_files_counts_once():
    first, second = chain(3), chain(3, start=10)
    first.add_relative_pose(1, 11, [0, 2, 0.5], sigmas=0.1)
    second.add_relative_pose(11, 1, geometry.inverse(np.array([0, 2, 0.5])), sigmas=0.1)
    result = graphslam.merge([first, second])
    assert (result.graph.factor_count, result.poses.ids[-1]) == (7, 13)
    assert "too few to check" in result.warnings[-1]
    with pytest.raises(GraphError, match="is 3D"):
        graphslam.merge([first, Graph(3)])
    with pytest.raises(GraphError, match="pose 4, which no input has"):
        graphslam.merge([first, second], links=chain(1, start=3))


@pytest.mark.long
def test_unrelated_forests_are_never_joined_and_related_ones_are(rng):
    def forest():
        return rng.uniform(0, 100, (rng.integers(20, 150), 2))

    assert not any(find_overlap(forest(), forest()) for _ in range(100))
    for dimension in (2, 3):
        trees, motion = rng.uniform(0, 100, (200, dimension)), random_poses(rng, dimension, 1, 2)[0]
        seen = geometry.transform(
            geometry.inverse(motion), rng.normal(trees[trees[:, 0] > 40], 0.15)
        )
        overlap = find_overlap(trees[trees[:, 0] < 60], seen)
        assert_allclose(
            geometry.position(overlap.first_T_second), geometry.position(motion), atol=1
        )


@pytest.mark.parametrize("options", [["--labelled"], [], ["--labelled", "--shared-landmarks"]])
def test_logs_merge_by_their_landmarks(cli_json, tmp_path, options):
    points, drives = simulate(Scenario(robots=2, laps=1))
    for name, drive in zip("ab", drives, strict=True):
        (tmp_path / name).mkdir()
        write_log(drive, points, tmp_path / name, labelled="--labelled" in options)
    merge = "merge", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "m.g2o"
    report = cli_json(*merge, *options[1:])
    assert report["landmarks"] == len(points)
    expected = geometry.between(drives[0].truth[0], drives[1].truth[0])
    assert_allclose(
        geometry.between(expected, np.array(report["maps"][1]["transform"])), 0, atol=0.4
    )
    assert graphslam.read(tmp_path / "m.g2o").factors[Kind.POINT]
    assert "write it as 2=" in run(*merge, "--transform", "3=1,2,3", status=2)
