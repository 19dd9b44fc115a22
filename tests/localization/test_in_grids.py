from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

from graphslam import InputError, geometry
from graphslam.occupancy import FREE, OCCUPIED, OccupancyGrid, draw_grid
from graphslam_frontends.laser.odometry import with_matched_odometry
from graphslam_frontends.localization import Beams, State, create_localizer, read_map
from graphslam_frontends.localization.feeding import follow, steps_of_recording
from graphslam_frontends.logs import Scan, open_recording
from tests import rooms
from tests.localization.worlds import Replay, surveyed

FILTERS = [("mcl", "field"), ("mcl", "beam"), ("grid", "field")]
HALL = rooms.walls(
    [(-2, -2), (14, -2), (14, 1.5), (2, 1.5), (2, 6), (-2, 6)], rooms.box(11, -2, 0.6, 0.7)
)
TOUR = rooms.drive([(0, 0), (12, 0), (0, 0.2), (0, 4.5)])


@cache
def hall():
    return draw_grid(surveyed(HALL, TOUR))


def run(localizer, world, path, rng, felt=None):
    """`felt` is the path that odometry follows. Return the trail and its errors."""
    odometry = rooms.odometry_of(path if felt is None else felt, rng)
    scans = rooms.scans_of(world, path, rng, odometry=odometry)
    trail = follow(localizer, steps_of_recording(Replay(scans)))
    return trail, np.linalg.norm(trail.poses[:, :2] - path[:, :2], axis=1)


@pytest.mark.parametrize(("method", "model"), FILTERS)
def test_after_a_jump_of_ten_metres_it_is_lost_at_once_and_searches(rng, method, model):
    before, after = TOUR[-25:], TOUR[95:130]
    assert np.linalg.norm(before[-1, :2] - after[0, :2]) > 10
    felt = np.vstack([before, geometry.compose(before[-1], geometry.between(after[0], after))])
    localizer = create_localizer(hall(), method, laser_model=model)
    trail, errors = run(localizer, HALL, np.vstack([before, after]), rng, felt)
    states = [trail.states[k] for k in (0, 24, 25, -1)]
    assert states == [State.SEARCHING, State.TRACKING, State.LOST, State.TRACKING]
    assert errors[trail.tracking].max() < 0.15
    assert trail.covariances[25].trace() > 10 > 0.1 > trail.covariances[-1].trace()


def test_a_start_pose_is_unconfirmed_until_a_scan_matches(rng):
    right, wrong = create_localizer(hall()), create_localizer(hall())
    right.start_at(TOUR[0])
    wrong.start_at([10, 0, 2])
    assert right.predict([0, 0, 0], np.zeros((3, 3))).state is State.SEARCHING
    assert right.update(Beams([])).state is State.SEARCHING
    assert run(right, HALL, TOUR[:3], rng)[0].tracking.all()
    trail, errors = run(wrong, HALL, TOUR[:25], rng)
    assert (trail.states[0], trail.states[-1]) == (State.SEARCHING, State.TRACKING)
    assert errors[trail.tracking].max() < 0.15


def test_look_alike_rooms_give_no_fix_without_a_start(rng):
    twins = np.vstack([rooms.L_ROOM, rooms.L_ROOM + np.array([20.013, 0.02] * 2)])
    path = rooms.drive(rooms.L_TOUR)
    grid = draw_grid(surveyed(twins, np.vstack([path, path + np.array([20.013, 0.02, 0])])))
    trail = run(create_localizer(grid), twins, path[:50], rng)[0]
    assert not trail.tracking.any()
    assert trail.covariances[-1, :2, :2].trace() > 10
    localizer = create_localizer(grid)
    localizer.start_at(path[0])
    assert run(localizer, twins, path[:30], rng)[0].tracking.all()


def test_another_building_gives_no_fix(rng):
    other = rooms.walls(rooms.box(-3, -2, 7, 5), rooms.box(1, 1, 1, 1))
    path = rooms.drive([(-2, -1), (3, -1)])
    assert not run(create_localizer(hall()), other, path, rng)[0].tracking.any()


@pytest.mark.parametrize("model", ["field", "beam"])
def test_boxes_that_are_not_in_the_map_are_discounted(rng, model):
    boxes = [rooms.box(x, y, 0.4, 0.4) for x in (1, 3, 5) for y in (-1.4, 0.7)]
    localizer = create_localizer(hall(), laser_model=model)
    localizer.start_at(TOUR[0])
    trail, errors = run(localizer, np.vstack([HALL, rooms.walls(*boxes)]), TOUR[:40], rng)
    assert trail.tracking[3:].all()
    assert errors[3:].max() < 0.2


def test_particles_are_many_while_it_searches_and_few_once_it_tracks(rng):
    localizer = create_localizer(hall(), particles=(100, 20_000))
    localizer.start_at(TOUR[0], [1, 1, 0.5])
    counts = [len(localizer._poses)]
    run(localizer, HALL, TOUR[:20], rng)
    assert counts[0] > 10 * len(localizer._poses) > 1000


def test_a_turned_map_and_a_mounted_laser(rng):
    placing, origin = np.array([100, -50, 1.0]), np.array([0.4, -0.2])
    turned = replace(hall(), origin=tuple(geometry.compose(placing, np.array(hall().origin))))
    path = TOUR[-25:]
    scans = rooms.scans_of(HALL, geometry.compose(path, np.append(origin, 0)), rng, odometry=path)
    mounted = [Scan(s.stamp_s, s.ranges, s.angles, origin, s.odometry) for s in scans]
    trail = follow(create_localizer(turned), steps_of_recording(Replay(mounted)))
    assert trail.tracking[-1]
    assert (
        np.abs(geometry.between(trail.poses[-1], geometry.compose(placing, path[-1]))).max() < 0.08
    )


def test_a_log_without_odometry(rng):
    scans = rooms.scans_of(HALL, TOUR[-40:], rng)
    trail = follow(
        create_localizer(hall()), steps_of_recording(Replay(scans), with_matched_odometry)
    )
    assert trail.tracking[-1]
    assert np.abs(geometry.between(trail.poses[-1], TOUR[-1])).max() < 0.1


def test_maps_that_cannot_serve():
    with pytest.raises(InputError, match="both free and occupied"):
        create_localizer(OccupancyGrid(np.full((9, 9), FREE, np.int8), 0.05, (0, 0, 0)))
    with pytest.raises(InputError, match="use mcl or grid"):
        create_localizer(hall(), "ekf")
    with pytest.raises(InputError, match="outside what is mapped"):
        create_localizer(hall()).start_at([8, 5, 0])


def test_a_ros_bag_in_the_map_that_another_tool_made(data):
    grid = read_map(data / "ros" / "maps" / "mac_1st_floor_final.yaml")
    steps = list(steps_of_recording(open_recording(data / "ros" / "macfirst_floor_take_2")))[70:170]
    trail = follow(create_localizer(grid), steps)
    assert trail.tracking[80:].all()
    ends = np.vstack(
        [geometry.transform(trail.poses[k], steps[k].reading.points) for k in (80, -1)]
    )
    assert np.median(KDTree(grid.centres(grid.cells == OCCUPIED)).query(ends)[0]) < 0.05
