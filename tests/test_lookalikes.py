"""Landmarks that look alike give the right map, or a warning. LOOKALIKE_SEEDS=100 runs more."""

import os
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import graphslam
from graphslam import Graph, Kind, eif, geometry
from graphslam.incremental.engine import OnlineEngine
from graphslam.solver.quantiles import quantiles
from tests.lookalikes import anchored_and_surveyed, forest, lifelong, long_loop, orchard, two_maps
from tests.worlds import pair_scores, simulated

SEEDS = range(2000, 2000 + int(os.environ.get("LOOKALIKE_SEEDS", "4")))


def dimension_for(seed):
    return 2 + seed // 2 % 2


def ambiguities(result):
    return [note for note in result.warnings if note.startswith("ambiguous")]


def is_placed(placed, transform):
    """Whether the true transform lies within the stated covariance."""
    miss = geometry.logarithm(geometry.between(placed.transform, transform))
    return miss @ np.linalg.solve(placed.covariance, miss) < quantiles(len(miss)).extreme


def scores(result, seen):
    return pair_scores(result.graph.factors[Kind.POINT], seen)


def test_orchards_that_share_no_tree_stay_apart():
    warned = 0
    for seed in SEEDS:
        result = graphslam.merge(two_maps(seed, dimension_for(seed), orchard, overlapping=False)[0])
        assert not result.maps[1].joined, seed
        warned += bool(ambiguities(result))
    print(warned, "of", len(SEEDS), "called ambiguous")
    assert warned >= 0.75 * len(SEEDS)


@pytest.mark.parametrize("overlapping", [False, True])
def test_forests_are_joined_if_they_overlap(overlapping):
    joined = 0
    for seed in SEEDS:
        graphs, transform = two_maps(seed, dimension_for(seed), forest, overlapping=overlapping)
        result = graphslam.merge(graphs)
        if result.maps[1].joined:
            assert overlapping, seed
            assert is_placed(result.maps[1], transform), seed
            joined += 1
        assert not (ambiguities(result) and (result.maps[1].joined or not overlapping)), seed
    print(joined, "of", len(SEEDS), "joined")
    assert joined >= 0.98 * len(SEEDS) * overlapping


@pytest.mark.parametrize("seed", [1000, 1003])
def test_a_rough_transform_joins_orchards(seed):
    graphs, transform = two_maps(seed, dimension_for(seed), orchard, overlapping=True)
    rough = transform.copy()
    rough[:2] += 0.3
    result = graphslam.merge(graphs, transforms={1: rough})
    assert is_placed(result.maps[1], transform)
    assert pdist(result.landmarks.values).min() > 0.5
    assert ambiguities(result) == []


@pytest.mark.parametrize("plant", [orchard, forest])
def test_a_loop_is_closed_rightly_or_called_ambiguous(plant):
    outcomes = Counter()
    for seed in SEEDS:
        graph, seen, _ = long_loop(seed, dimension_for(seed), plant)
        result = graphslam.optimize(graph)
        precision, recall = scores(result, seen)
        outcome = "false" if precision < 0.98 else "open" if recall < 0.95 else "closed"
        outcomes[outcome + ", with a warning" * bool(ambiguities(result))] += 1
    print(dict(outcomes))
    assert outcomes["false"] == outcomes["open"] == 0
    assert outcomes["closed, with a warning"] <= 0.05 * len(SEEDS)
    assert outcomes["closed"] >= (0.95 if plant is forest else 0.5) * len(SEEDS)


def test_a_loop_with_too_few_trees_in_common_is_left_open_with_a_warning():
    (warning,) = ambiguities(graphslam.optimize(long_loop(1046, 3, forest)[0]))
    assert "but too few to be sure, so the loop is left open" in warning


@pytest.mark.parametrize("seed", [17, 72])
def test_one_closure_settles_an_ambiguous_loop(seed):
    graph, seen, poses = long_loop(seed, 2, orchard)
    result = graphslam.optimize(graph)
    assert scores(result, seen)[0] > 0.99
    assert len(ambiguities(graphslam.optimize(result.graph))) == 1
    again = 1 + int(np.linalg.norm(poses[1:, :2], axis=1).argmin())
    result.graph.add_relative_pose(0, again, geometry.between(poses[0], poses[again]), sigmas=0.1)
    closed = graphslam.optimize(result.graph)
    assert min(scores(closed, seen)) > 0.98
    assert ambiguities(closed) == []


def test_an_anchor_gives_way_to_gps():
    for seed in SEEDS:
        graphs, starts = anchored_and_surveyed(seed, dimension_for(seed))
        for order in ([0, 1], [1, 0]):
            result = graphslam.merge([graphs[k] for k in order])
            firsts = result.poses.values[[0, len(graphs[order[0]].poses)]]
            assert result.maps[1].joined, seed
            assert_allclose(
                geometry.position(firsts), geometry.position(starts[order]), atol=1, rtol=0
            )
            assert any("is released" in note for note in result.warnings) == (order[0] == 0)


def test_pruning_adds_no_landmark():
    for seed in SEEDS[: len(SEEDS) // 2]:
        for solved, trees in lifelong(seed, 2 + seed % 2, laps=5):
            assert 0.75 * trees <= len(solved.landmarks) <= trees, seed
            assert pdist(solved.landmarks.values).min() > 0.6, seed
        smaller = eif.prune(solved)
        assert len(smaller.poses) < len(solved.poses)
        assert np.array_equal(graphslam.optimize(smaller).landmarks.ids, solved.landmarks.ids)


def test_landmarks_that_were_found_are_not_shared_by_id_after_pruning():
    maps = [eif.prune(list(lifelong(seed, 2, laps=3))[-1][0]) for seed in (0, 3)]
    assert np.intersect1d(*(graph.landmarks.ids for graph in maps)).size
    assert not graphslam.merge(maps, shared_landmarks=True).maps[1].joined


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS[: max(len(SEEDS) // 10, 1)])
def test_a_lifelong_map_adds_no_landmark_in_twenty_laps(tmp_path, seed):
    graph, points, _ = simulated(
        tmp_path, landmarks=30, laps=20, clutter=0.5, missed=0.2, seed=seed
    )
    engine, counts, stride = OnlineEngine(2), [], len(graph.poses) // 25
    engine.configure(robust=False, lifelong=True)
    for start in range(0, len(graph.poses), stride):
        update = Graph()
        for table in graph.factors.values():
            newest = table.pose_ids.max(axis=1)
            update.add_table(table.take((start <= newest) & (newest < start + stride)))
        engine.update(update, {})
        counts.append(len(engine.result().landmarks))
    assert counts[2:] == [len(points)] * len(counts[2:])
    assert len(engine.result().poses) < len(graph.poses) / 5


def test_the_case_of_posts_on_a_grid_is_called_ambiguous(cases):
    (path,) = (cases / "graphs" / "grid-alias").glob("in*")
    result = graphslam.optimize(graphslam.read(path))
    assert "add a loop closure" in ambiguities(result)[0]
    assert len(result.landmarks) >= 92


def test_the_stored_pruned_map_keeps_its_landmarks(cases):
    graph = graphslam.read(cases / "graphs" / "prune-twins" / "pruned.slam")
    assert len(graphslam.optimize(graph).landmarks) == 65


def test_the_case_of_two_orchards_is_called_ambiguous(cases):
    folder = cases / "graphs" / "merge-orchard-apart"
    result = graphslam.merge([graphslam.read(folder / name) for name in ("a.slam", "b.slam")])
    assert not result.maps[1].joined
    assert "a link or a transform" in ambiguities(result)[0]


def test_the_case_of_a_fixed_pose_and_gps_is_one_map(cases):
    folder = cases / "graphs" / "merge-fix-then-gps"
    graphs = [graphslam.read(folder / name) for name in ("local.g2o", "gps.g2o")]
    result = graphslam.merge(graphs)
    firsts = result.poses.values[[0, len(graphs[0].poses)]]
    assert result.maps[1].joined
    assert_allclose(geometry.between(*firsts), [18, 0, 0], atol=0.1)
