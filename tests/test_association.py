import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, GraphError, Kind, association
from graphslam.association.editing import assign, sightings_of
from graphslam.model.marks import without_identities
from tests.worlds import pair_scores, simulated, world


def test_a_cluttered_world_is_mapped_without_identities(tmp_path):
    graph, points, drive = simulated(tmp_path, clutter=1.0, missed=0.2, laps=3)
    result = graphslam.optimize(graph)
    table = result.graph.factors[Kind.RANGE_BEARING]
    real = drive.landmarks >= 0
    assert min(pair_scores(table.take(real), drive.landmarks[real])) > 0.99
    assert table.has_variables[~real].mean() < 0.05
    assert abs(len(result.landmarks) - len(points)) <= 2
    assert not graph.factors[Kind.RANGE_BEARING].has_variables.any()
    assert graphslam.optimize(result.graph).chi2 == pytest.approx(result.chi2, rel=1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", [Kind.POINT, Kind.RANGE_BEARING])
def test_unlabelled_sightings_join_labelled_landmarks(rng, dimension, kind):
    graph = world(rng, dimension, [kind], sigma=0.003)[0]
    table = graph.factors[kind]
    result = graphslam.optimize(without_identities(graph, table.ids[40:]))
    assert np.array_equal(result.graph.factors[kind].variables, table.variables)
    assert result.chi2 == pytest.approx(graphslam.optimize(graph).chi2, rel=1e-4)


def test_two_sightings_in_one_scan_are_two_landmarks():
    graph = Graph()
    graph.add_odometry([0, 1], [1, 2], [1, 0, 0], sigmas=0.01)
    for pose in range(3):
        graph.add_point([pose] * 2, None, [[5 - pose, 1], [5 - pose, 1.6]], sigmas=0.1)
    assert_allclose(graphslam.optimize(graph).landmarks.values, [[5, 1], [5, 1.6]], atol=1e-6)
    with pytest.raises(GraphError, match="needs range and bearing"):
        graph.add_factors(Kind.RANGE, 0, None, 4.0, sigmas=0.1)


def test_the_correspondence_test_is_calibrated(rng):
    """Each run splits four of its landmarks into an early and a late half."""
    chances, apart = [], []
    for _ in range(200):
        points, fair = rng.uniform(-5, 15, (6, 2)), Graph()
        poses, seen = np.repeat(np.arange(10), 6), np.tile(np.arange(6), 10)
        fair.add_odometry(range(9), range(1, 10), rng.normal([1, 0, 0], 0.02, (9, 3)), sigmas=0.02)
        exact = points[seen] - poses[:, None] * [1, 0]
        fair.add_point(
            poses, seen + 10 * ((poses > 4) & (seen < 4)), rng.normal(exact, 0.05), sigmas=0.05
        )
        result = graphslam.optimize(fair)
        chances += [association.correspondence(result, k, k + 10).p_value for k in range(4)]
        apart.append(association.correspondence(result, 0, 11).log_likelihood_ratio)
    print(np.mean(np.array(chances) < 0.05))
    assert 0.03 <= np.mean(np.array(chances) < 0.05) <= 0.07
    assert np.mean(np.array(apart) < 0) > 0.98


def test_duplicates_are_merged_on_request_and_an_undo_lasts(tmp_path, cli_json):
    graph = simulated(tmp_path, labelled=True)[0]
    moved = sightings_of(graph, 7)[-8:]
    doubled = assign(graph, moved, 500)
    assert len(graphslam.optimize(doubled).landmarks) == 61
    graphslam.write(doubled, tmp_path / "a.slam")
    report = cli_json("optimize", tmp_path / "a.slam", "--associate", "-o", tmp_path / "b.slam")
    assert report["landmarks"] == 60
    merged = graphslam.read(tmp_path / "b.slam")
    (decision,) = merged.decisions
    assert (decision.source, decision.target, decision.by_search) == (500, 7, True)
    assert decision.evidence.log_likelihood_ratio > 0
    again = graphslam.optimize(association.undo(merged, decision.id), associate=True).graph
    assert sightings_of(again, 500).tolist() == moved.tolist()
    assert again.decisions[0].undone


def test_merges_and_splits_by_hand_are_undone_exactly(rng):
    graph = world(rng, 2, [Kind.POINT])[0]
    merged = association.merge(graph, 1, 2)
    parted = association.split(merged, 3, sightings_of(graph, 3)[:5])
    assert parted.landmarks.ids.tolist() == [0, 1, 3, 4, 5, 6]
    restored = association.undo(association.undo(parted, 1), 2)
    assert np.array_equal(
        restored.factors[Kind.POINT].variables, graph.factors[Kind.POINT].variables
    )
    assert restored.landmarks.ids.tolist() == list(range(6))
    with pytest.raises(GraphError, match="no decision 1 in force"):
        association.undo(restored, 1)
    with pytest.raises(GraphError, match="factor 0 is no sighting"):
        association.split(graph, 3, [0])


def test_a_landmark_that_nothing_saw_stays_where_it_is(rng):
    graph = world(rng, 2, [Kind.POINT])[0]
    graph.add_landmarks(99, [500, 2])
    result = graphslam.optimize(without_identities(graph, graph.factors[Kind.POINT].ids))
    assert result.landmarks.at(99).tolist() == [500, 2]
