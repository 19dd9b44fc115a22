import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Kind, Trust
from graphslam.v1.maps_pb2 import ListRejectionsRequest
from tests.service.helpers import pose_by_pose, settled
from tests.worlds import overruled, world


def drive(client, stub, name, graph):
    """Yield each pose's correction before the next pose is sent."""
    client.create_map(name)
    client.configure(name, robust=True)
    updates = client.watch(name)
    for request in pose_by_pose(name, graph):
        revision = stub.AddBatch(request).revision
        if request.batch.sequence > 1:
            yield next(u for u in updates if u.revision == revision).corrections["robot"]


def test_a_verdict_changes_and_the_user_has_the_last_word(client, stub, name, rng, tmp_path):
    graph = overruled(rng)[0]

    def rejected(name):
        settled(client, name)
        page = stub.ListRejections(ListRejectionsRequest(parent=f"maps/{name}"))
        return [rejection.factor_id for rejection in page.rejections]

    for correction in drive(client, stub, name, graph):
        if correction.index == 100:
            assert rejected(name) == []
    assert rejected(name) == [100]
    offline = graphslam.optimize(graph, robust=True)
    assert_allclose(client.poses(name).values, offline.poses.values, atol=1e-3)
    client.export_map(name, tmp_path / "a.slam", optimize=True)
    assert client.import_map(f"{name}2", tmp_path / "a.slam").robust
    assert rejected(f"{name}2") == [100]
    client.set_trust(name, [100], Trust.KEEP)
    assert len(rejected(name)) == 5
    client.configure(name, robust=False)
    assert rejected(name) == []


def test_false_news_never_move_the_correction(client, stub, name, rng):
    graph = world(rng, 2, [Kind.RELATIVE_POSE, Kind.POINT])[0]
    clean = graphslam.optimize(graph)
    graph.add_relative_pose(3, 20, [0, 0, 0], sigmas=0.01)
    graph.add_point(12, 4, [50, 0], sigmas=0.01)
    for correction in drive(client, stub, name, graph):
        assert correction.map_T_robot[:2] == pytest.approx(
            clean.poses.at(correction.index)[:2], abs=0.1
        )
    settled(client, name)
    assert [r.variables for r in client.result(name).rejected] == [(12, 4), (3, 20)]
