import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, Kind, Trust, association, eif
from graphslam.association.editing import sightings_of
from graphslam.client import RequestError
from graphslam.v1 import maps_pb2 as pb
from graphslam.v1.batch_pb2 import Change
from graphslam_services.workers.follower import Follower
from tests.service.helpers import pose_by_pose, settled
from tests.worlds import laps, pair_scores, simulated, world


def test_sightings_are_matched_as_they_arrive(tmp_path):
    """A worker's follower is driven directly, so that no full solve can come between."""
    graph, points, _ = simulated(tmp_path, landmarks=30, clutter=0.3)
    follower, running = Follower(2), set()
    for request in pose_by_pose("m", graph):
        follower.advance([Change(batch=request.batch)])
        if not follower.engine.settled:
            running |= set(follower.engine.result().landmarks.ids.tolist())
    assert len(running) >= len(points) // 2


def test_sightings_are_matched_again_with_hindsight(client, stub, name, tmp_path):
    graph, _, drive = simulated(tmp_path, landmarks=30, clutter=0.3)
    client.create_map(name)
    for request in pose_by_pose(name, graph, at_once=20):
        stub.AddBatch(request)
    client.optimize(name)
    table, real = client.result(name).graph.factors[Kind.RANGE_BEARING], drive.landmarks >= 0
    assert min(pair_scores(table.take(real), drive.landmarks[real])) > 0.98
    decision = max(client.decisions(name), key=lambda decision: len(decision.factors))
    assert decision.by_search
    client.undo(name, decision.id)
    parted = sightings_of(client.result(name, optimize=True).graph, decision.source)
    assert set(parted.tolist()) >= set(decision.factors.tolist())


def test_merges_and_splits_are_stored_listed_and_undone(client, name, rng, tmp_path):
    graph = world(rng, 2, [Kind.POINT])[0]
    client.replay(name, graph)
    expected = association.correspondence(graphslam.optimize(graph), 1, 2)
    assert client.correspondence(name, 1, 2).chi2 == pytest.approx(expected.chi2, rel=1e-4)
    merge = client.merge_landmarks(name, 1, 2)
    later = Graph()
    later.add_point(29, 2, [1, 1], sigmas=1)
    (late,) = client.add(name, later)
    split = client.split_landmark(name, 3, sightings_of(client.result(name).graph, 3)[:4], new=77)
    assert client.landmarks(name).ids.tolist() == [0, 1, 3, 4, 5, 77]

    client.export_map(name, tmp_path / "a.slam")
    copy = client.import_map(f"{name}2", tmp_path / "a.slam").name
    assert [(d.id, d.kind) for d in client.decisions(copy)] == [(1, "merge"), (2, "split")]
    assert client.decisions(copy)[0].evidence.p_value < 1e-9
    client.undo(copy, merge.id)
    client.undo(copy, split.id)
    restored = client.result(copy, optimize=True).graph
    assert restored.landmarks.ids.tolist() == list(range(6))
    assert (len(sightings_of(restored, 2)), sightings_of(restored, 2)[-1]) == (31, late)
    with pytest.raises(RequestError, match="no landmark 9"):
        client.merge_landmarks(copy, 1, 9)


def test_an_edit_that_is_sent_again_gets_the_same_answer(client, stub, name, rng):
    graph, where = world(rng, 2, [Kind.POINT])[0], f"maps/{name}"
    client.replay(name, graph)
    leaving = sightings_of(client.result(name).graph, 3)[:4].tolist()
    for call, request in [
        (stub.MergeLandmarks, pb.MergeLandmarksRequest(target=1, source=2)),
        (stub.SplitLandmark, pb.SplitLandmarkRequest(landmark=3, factor_ids=leaving)),
        (stub.UndoDecision, pb.UndoDecisionRequest(decision_id=2)),
        (stub.Marginalize, pb.MarginalizeRequest(removal={"landmarks": [5]})),
    ]:
        revision = client.get_map(name).revision
        request.name, request.request_id = where, "x" * (10 - revision)
        first, again = call(request), call(request)
        assert first == again or first.revision == again.revision
        assert client.get_map(name).revision == revision + 1
    assert client.landmarks(name).ids.tolist() == [0, 1, 3, 4]


def test_a_map_is_reduced_and_marginalised(client, name, rng):
    graph = world(rng, 2, [Kind.POINT])[0]
    client.replay(name, graph)
    full = graphslam.optimize(graph)
    form = eif.construct(full.graph)
    for keep, going in {
        "poses": {"landmarks": range(6)},
        "landmarks": {"poses": range(30)},
    }.items():
        served, expected = client.reduce(name, keep), eif.reduce(form, **going)
        assert_allclose(served.omega.toarray(), expected.omega.toarray(), rtol=1e-6, atol=1e-4)
        assert_allclose(served.xi, expected.xi, atol=1e-4)
    assert served.landmarks.ids.tolist() == list(range(6))

    with pytest.raises(RequestError, match="newest pose must stay"):
        client.marginalize(name, poses=[("robot", 29)])
    client.marginalize(name, poses=[("robot", k) for k in range(10)], landmarks=[2])
    step = Graph()
    step.add_odometry(29, 30, [1, 0, 0], sigmas=0.1)
    client.add(name, step)
    for _ in range(2):
        rest = client.poses(name, covariances=True)
        assert_allclose(rest.values[:-1], full.poses.values[10:], atol=1e-4)
        assert_allclose(rest.covariances[:-1], full.pose_covariances()[10:], atol=1e-7)
        client.optimize(name)


def test_a_lifelong_map_stays_small(client, stub, name, tmp_path):
    graph = simulated(tmp_path, landmarks=30, laps=6, labelled=True)[0]
    client.create_map(name)
    client.configure(name, lifelong=True)
    for request in pose_by_pose(name, graph, at_once=len(graph.poses) // 8):
        stub.AddBatch(request)
        settled(client, name)
    result, full = client.result(name), graphslam.optimize(graph)
    assert len(result.poses) < len(graph.poses) / 3 + 20
    assert len(result.graph.path()[0]) == len(graph.poses)
    assert np.abs(result.landmarks.values - full.landmarks.values).max() < 0.1


def test_a_closure_to_a_pose_that_was_let_go_still_counts(client, name, rng):
    client.create_map(name)
    client.configure(name, lifelong=True)
    client.replay(name, laps(rng, 2))
    assert 150 not in client.poses(name).indices
    news = Graph()
    news.add_relative_pose(150, 300, [0, 1, 0], sigmas=0.01)
    client.add(name, news)
    poses = client.poses(name)
    assert np.linalg.norm(poses.values[-1, :2] - poses.values[50, :2]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("removed_by", ["pruning", "pruning that has ended", "request", "both"])
def test_a_factor_that_was_marginalised_can_be_withdrawn_and_restored(
    client, name, rng, removed_by
):
    graph, false = laps(rng, 2), Graph()
    false.add_relative_pose(50, 150, [0, 2, 0], sigmas=0.002)
    truth = graphslam.optimize(graph).poses
    client.replay(name, graph)
    ids = client.add(name, false)
    if removed_by in ("request", "both"):
        client.marginalize(name, poses=[("robot", 150)])
    if removed_by != "request":
        client.configure(name, lifelong=True)
    before = client.poses(name)
    assert 150 not in before.indices
    if removed_by == "pruning that has ended":
        client.configure(name, lifelong=False)

    def errors():
        poses = client.poses(name)
        return np.abs(poses.values - truth.at(poses.indices))[:, :2].max()

    assert errors() > 0.3
    client.set_trust(name, ids, Trust.MUTE)
    assert errors() < 0.05
    client.set_trust(name, ids, Trust.DEFAULT)
    assert errors() > 0.3
