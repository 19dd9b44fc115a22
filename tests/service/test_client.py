import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Cauchy, Kind, Trust
from graphslam.client import RequestError
from tests.service.helpers import eventually
from tests.worlds import chain, world


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_service_answers_as_the_library_does(client, name, rng, dimension):
    graph, poses, landmarks = world(rng, dimension, list(Kind)[1:], loss=Cauchy())
    graph.add_poses(np.arange(30), stamps=np.arange(30) / 10)
    graph.add_landmarks(2, landmarks[2], fixed=True)
    graph.add_waypoints([3, 9], [0.31, 0.95], poses[:2])
    graph.set_trust(40, Trust.MUTE)
    offline = graphslam.optimize(graph)

    assert client.replay(name, graph, rate=200) == 3
    assert client.optimize(name).chi2 == pytest.approx(offline.chi2)
    served = client.poses(name, covariances=True)
    assert_allclose(served.values, offline.poses.values, atol=1e-9)
    assert_allclose(served.covariances, offline.pose_covariances(), atol=1e-12)
    seen = client.landmarks(name, covariances=True)
    assert_allclose(seen.covariances, offline.landmark_covariances(), atol=1e-12)
    joint = client.joint_covariance(name, [("robot", 9), ("robot", 4)], [5])
    assert_allclose(joint, offline.joint_covariance([9, 4], [5]), atol=1e-12)
    for ours, theirs in zip(client.result(name).graph.path(), offline.graph.path(), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.long
def test_a_map_far_over_the_message_limit_goes_in_and_comes_out(client, name):
    graph = chain(120_000)
    client.replay(name, graph)
    client.optimize(name)
    poses = client.poses(name, covariances=True)
    assert poses.values.nbytes + poses.covariances.nbytes > 10 * 2**20
    assert_allclose(poses.values[:, 0], np.arange(120_001), atol=1e-4)
    table = client.result(name).graph.factors[Kind.ODOMETRY]
    assert np.array_equal(table.variables, graph.factors[Kind.ODOMETRY].variables)


def test_two_robots_count_from_zero_and_meet(client, name):
    client.create_map(name)
    client.add(name, chain(2), robot="ann")
    second = chain(2, length=2)
    second.add_poses(99, robot="ann", indices=2)
    second.add_relative_pose(99, 0, [0, 5, 0], sigmas=0.1)
    client.add(name, second, robot="bob")
    client.optimize(name)
    poses = client.poses(name)
    assert_allclose(poses.values[poses.robots == "bob", :2], [[2, 5], [4, 5], [6, 5]], atol=1e-9)
    assert poses.indices.tolist() == [0, 1, 2] * 2
    assert f"pose 0 of robot 'bob' is {ord('b') << 56}" in client.result(name).warnings[0]


def test_replay_resumes_at_any_rate_and_refuses_other_data(client, name):
    def interrupt(poses):
        if poses == 10:
            eventually(lambda: client.get_map(name).revision == 10)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        client.replay(name, chain(50), rate=20, progress=interrupt)
    assert client.get_map(name).factor_count == 9
    assert client.replay(name, chain(50)) == 1
    assert client.replay(name, chain(50), rate=1) == 0
    with pytest.raises(RequestError, match="other data"):
        client.replay(name, chain(50, length=2))
    assert client.get_map(name).factor_count == 50


def test_reads_include_all_that_was_acknowledged(client, name):
    client.replay(name, chain(3))
    assert len(client.poses(name).indices) == 4
    client.optimize(name, engine="gtsam")
    assert client.result(name).summary.engine == "gtsam"
    client.add(name, chain(2, start=3))
    result = client.result(name)
    assert_allclose(result.poses.values[:, 0], np.arange(6), atol=1e-6)
    assert result.chi2 < 1e-9


def test_maps_are_listed_and_deleted(client, cli_json, address, name):
    client.create_map(name, 3)
    with pytest.raises(RequestError, match="exists"):
        client.create_map(name)
    with pytest.raises(RequestError, match="is 3D"):
        client.add(name, chain(1))
    for read in (client.optimize, client.poses, client.result):
        with pytest.raises(RequestError, match="no factors"):
            read(name)
    listed = cli_json("maps", "--server", address)["maps"]
    assert [entry["dimension"] for entry in listed if entry["name"] == name] == [3]
    client.delete_map(name)
    assert name not in [info.name for info in client.list_maps()]
    with pytest.raises(RequestError, match="no map"):
        client.get_map(name)
