"""A robot's runs stay apart, and a correction says whether it may be trusted."""

from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphslam import Graph, Trust, geometry
from graphslam.client import EARLIER_RUN, RequestError
from tests.service.helpers import eventually, settled
from tests.worlds import chain


def corrected(client, name, stream):
    """The stream's correction, once it includes all that was sent."""
    stream.flush()
    revision = client.get_map(name).revision
    eventually(lambda: stream.correction and stream.correction.revision == revision)
    return stream.correction


def closure(earlier, own, robot=EARLIER_RUN):
    """The robot stands at `own` where it stood at the map's pose `earlier`."""
    graph = Graph()
    graph.add_poses(9999, robot=robot, indices=earlier)
    graph.add_relative_pose(9999, own, [0, 0, 0], sigmas=0.01)
    return graph


def first_run(client, name, count=100):
    with client.stream(name) as stream:
        stream.send(chain(count))
        assert corrected(client, name, stream).in_map_frame


@pytest.mark.parametrize(
    ("start", "new_run", "offset"), [(1000, None, 0), (0, None, 10**6), (0, True, 10**6)]
)
@pytest.mark.parametrize("tied_at_once", [False, True])
def test_after_a_reboot_only_a_tie_to_the_map_is_trusted(
    client, name, caplog, start, new_run, offset, tied_at_once
):
    first_run(client, name)
    with client.stream(name, new_run=new_run) as stream:
        assert not eventually(lambda: stream.correction).in_map_frame  # it is the last run's
        steps = chain(4, start=start)
        if tied_at_once:
            steps.add_poses(9999, robot=EARLIER_RUN, indices=100)
            steps.add_relative_pose(9999, start, [0, 0, 0], sigmas=0.01)
            stream.send(steps)
        else:
            for index in range(start, start + 4):
                stream.send(chain(1, start=index))
                assert not corrected(client, name, stream).in_map_frame
            assert not next(client.watch(name)).corrections["robot"].in_map_frame
            stream.send(closure(100, start))
        correction = corrected(client, name, stream)
    assert (correction.in_map_frame, correction.index) == (True, start + 4)
    assert_allclose(correction.map_T_robot, [104, 0, 0], atol=1e-6)
    assert_allclose(correction.apply([5, 0, 0]), [105, 0, 0], atol=1e-6)
    assert stream.index_offset == offset
    assert client.poses(name).indices.tolist()[100:] == [
        100,
        *range(start + offset, start + offset + 5),
    ]
    assert ("takes this for a new run" in caplog.text) == (offset and new_run is None)


def test_a_run_that_begins_by_describing_pose_0_is_not_fused(client, name):
    first_run(client, name, 5)
    with client.stream(name) as stream:
        start = Graph()
        start.add_poses(0, [7, 7, 0], stamps=0)
        stream.send(start)
        stream.send(chain(2))
        assert not corrected(client, name, stream).in_map_frame
    assert_allclose(client.poses(name).values[[0, 5, 6, 8], 0], [0, 5, 7, 9], atol=1e-6)


def test_a_stream_may_go_on_where_the_last_one_ended(client, name):
    first_run(client, name, 5)
    with client.stream(name) as stream:
        late = Graph()
        late.add_relative_pose(0, 5, [5, 0, 0], sigmas=0.1)
        stream.send(late)
        stream.send(chain(2, start=5))
        stream.send(chain(1, start=1))  # a second measurement of an old step
        correction = corrected(client, name, stream)
    assert correction.in_map_frame
    assert_allclose(correction.apply([7, 0, 0]), [7, 0, 0], atol=1e-6)
    with client.stream(name, new_run=False) as stream:
        stream.send(chain(3))
    assert client.poses(name).indices.tolist() == [*range(8)]


def test_runs_survive_an_export_and_an_import(client, name, tmp_path):
    for _ in range(2):
        with client.stream(name, new_run=True) as stream:
            stream.send(chain(1))
    client.export_map(name, tmp_path / "map.slam")
    client.import_map(copy := f"{name}-copy", tmp_path / "map.slam")
    with client.stream(copy, new_run=True) as stream:
        stream.send(chain(1))
    assert client.poses(copy).indices.tolist() == [m * 10**6 + k for m in range(3) for k in (0, 1)]


def test_a_pose_may_be_tied_to_an_earlier_one_of_its_own_index(client, name):
    first_run(client, name, 5)
    with closing(client.stream(name, new_run=True)) as stream:
        stream.send(chain(3))
        stream.send(closure(3, 3))
        assert corrected(client, name, stream).in_map_frame
        with pytest.raises(RequestError, match="to itself"):
            stream.send(closure(stream.index_offset + 3, 3)).result()
    assert_allclose(client.poses(name).values[-1], [3, 0, 0], atol=1e-6)


def test_a_run_that_has_no_room_is_refused(client, name):
    client.create_map(name)
    last = Graph()
    last.add_odometry(2**64 - 2, 2**64 - 1, [1, 0, 0], sigmas=0.1)
    client.add(name, last)
    with pytest.raises(RequestError, match="no room"), client.stream(name, new_run=True) as stream:
        stream.send(chain(1))


def test_trust_follows_the_ties(client, name):
    def trusted():
        revision = client.get_map(name).revision
        update = next(u for u in client.watch(name) if u.revision == revision)
        return {
            robot for robot, correction in update.corrections.items() if correction.in_map_frame
        }

    def sighting(pose, landmark, point):
        graph = Graph()
        graph.add_point(pose, landmark, point, sigmas=0.01)
        return graph

    client.create_map(name)
    for robot in ("ann", "bob"):
        client.add(name, chain(2), robot=robot)
    client.add(name, sighting(2, [1, 2], [[1, 1], [1, -1]]), robot="ann")
    assert trusted() == {"ann"}
    client.add(name, sighting(2, 1, [2, 1]), robot="bob")  # about which bob can still turn
    assert trusted() == {"ann"}
    second = client.add(name, sighting(2, 2, [2, -1]), robot="bob")
    assert trusted() == {"ann", "bob"}
    client.add(name, closure(7, 2, robot="eve"), robot="ann")  # eve has sent nothing herself
    client.set_trust(name, second, Trust.MUTE)
    assert trusted() == {"ann"}
    placed = chain(1)
    placed.add_pose_prior(0, [50, 0, 0], sigmas=0.1)
    client.add(name, placed, robot="gps")
    settled(client, name)
    assert trusted() == {"gps"}


def test_after_a_lost_step_the_odometry_frame_needs_a_guess(client, name):
    with client.stream(name) as stream:
        stream.send(chain(3))
        stream.send(chain(2, start=5))
        tie = Graph()
        tie.add_relative_pose(0, 7, [7, 0, 0], sigmas=0.1)
        stream.send(tie)
        assert not corrected(client, name, stream).in_map_frame
        step = chain(1, start=7)
        step.add_poses(8, odom_T_robot := [8.5, 0.3, 0.1])
        stream.send(step)
        correction = corrected(client, name, stream)
    assert correction.in_map_frame
    assert_allclose(correction.apply(odom_T_robot), [8, 0, 0], atol=1e-6)


def test_a_closure_that_overtakes_its_step_does_not_bend_the_odometry_frame(client, name):
    with client.stream(name) as stream:
        stream.send(chain(5))
        early = Graph()
        early.add_relative_pose(1, 6, [5, 0, 0], sigmas=0.1)
        for update in (early, chain(1, start=5)):
            stream.send(update)
            correction = corrected(client, name, stream)
            assert correction.in_map_frame
            assert_allclose(correction.map_T_odom, geometry.identity(2), atol=1e-6)
    assert correction.index == 6


def test_a_stream_whose_map_is_gone_trusts_nothing(client, name):
    stream = client.stream(name)
    stream.send(chain(1))
    assert corrected(client, name, stream).in_map_frame
    client.delete_map(name)
    with pytest.raises(RequestError, match="deleted"):
        stream.send(chain(1, start=1)).result()
    assert not stream.correction.in_map_frame
    assert np.isfinite(stream.correction.map_T_robot).all()
    stream.close()
