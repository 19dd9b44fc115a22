"""What misleads a scan matcher. benchmarks/laser.py runs fifty seeds of each kind."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageColor

import graphslam
from graphslam import Graph, geometry
from graphslam.doubts import LEGEND, Cause
from graphslam.occupancy import OCCUPIED, draw_grid
from graphslam.scans.closures import Closure
from graphslam.scans.mounting import with_mounting_found
from graphslam.scans.tracking import tracked
from graphslam_frontends.laser import LaserFrontEnd, map_scans
from graphslam_frontends.laser.diagnosis import Diagnosis
from graphslam_frontends.logs import open_recording
from tests import rooms
from tests.laser import hazards

SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 10))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", hazards.KINDS)
def test_each_kind_comes_out_right(kind, seed):
    run = kind(np.random.default_rng(seed))
    result = map_scans(run.scans)
    assert run.verdict(result) == "right"
    assert not result.mounting_turn_rad


@pytest.mark.parametrize(("name", "end"), hazards.CASE_ENDS.items())
def test_the_recorded_cases(cases, tmp_path, name, end):
    folder = shutil.copytree(cases / "recordings" / name, tmp_path / name)
    result = map_scans(open_recording(hazards.recording_in(folder)))
    if end:
        graph = result.graph
        last = geometry.compose(graph.poses.values[-1], graph.waypoints.offsets[-1])
        assert last[:2] == pytest.approx(end, abs=0.2)
    else:
        (doubt,) = result.doubts
        assert doubt.cause is Cause.UNOBSERVED
        assert doubt.first_scan < 70
        assert doubt.last_scan > 280


def test_a_load_leaves_no_trail_in_the_grid():
    run = hazards.load(np.random.default_rng(2))
    grid = draw_grid(map_scans(run.scans).graph)
    walls = grid.centres(grid.cells == OCCUPIED)
    assert np.linalg.norm(walls[:, None] - run.poses[20:-20, :2], axis=2).min() > 0.7


def test_odometrys_scale_is_learnt_before_a_bare_corridor(rng):
    poses, corridor = rooms.drive([(0, 0), (35, 0)], 0.25), rooms.walls(rooms.box(-200, -1, 219, 2))
    poses[:, 0] *= -1  # in reverse, away from the end wall
    odometry = rooms.odometry_of(poses, rng, scale=1.06)
    result = map_scans(
        rooms.scans_of(corridor - [18, 0, 18, 0], poses, rng, odometry=odometry, max_range_m=16)
    )
    assert result.graph.path()[2][-1, 0] == pytest.approx(-35, abs=0.5)  # and not 1.2 m beyond


def test_a_slip_is_named_in_words_in_json_and_in_the_pictures(cli, tmp_path, rng):
    wheels = rooms.drive([(0, 0), (7, 0)], 0.1)
    poses = np.vstack([wheels[:21], [wheels[20]] * 20, wheels[21:51]])
    scans = rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=wheels)
    log = rooms.write_carmen(tmp_path / "run.clf", scans)
    report = json.loads(cli("map", log, "-o", tmp_path, "--json").stdout)
    ((doubt,), (warning,)) = report["doubts"], report["warnings"]
    assert doubt["cause"] == "disagreement"
    assert [doubt["first_scan"], doubt["last_scan"]] == pytest.approx([20, 40], abs=2)
    assert doubt["end_xy_m"] == pytest.approx([2, 0], abs=0.2)
    assert f"{doubt['start_s']:.1f} to {doubt['end_s']:.1f} s" in warning
    graphslam.write(map_scans(scans), tmp_path / "solve.png")
    color = ImageColor.getrgb(LEGEND[Cause.DISAGREEMENT][1])
    for name in "map.png", "solve.png":
        pixels = np.array(Image.open(tmp_path / name).convert("RGB"))
        assert (pixels[len(pixels) // 4 :] == color).all(axis=2).any()  # below the legend


def test_closures_that_the_solve_leaves_far_off_are_a_doubt(rng):
    poses, diagnosis = rooms.drive([(0, 0), (7, 0)], 0.35), Diagnosis()
    for k, step in enumerate(tracked(rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=poses))):
        diagnosis.add(step, k, np.zeros(3))
    closures = [Closure(0, k, np.add(poses[k], [0, k >= 12, 0]), np.eye(3)) for k in range(5, 19)]
    diagnosis.add_contrary(closures, poses)
    (doubt,) = diagnosis.doubts(poses)
    assert (doubt.cause, doubt.first_scan, doubt.last_scan) == (Cause.AMBIGUOUS, 12, 18)


def test_a_live_front_end_names_a_blackout_and_loses_no_scan(rng):
    poses = rooms.drive(rooms.L_TOUR[:2])
    scans = rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=poses)
    scans[10:30] = [replace(scan, ranges=scan.ranges * np.nan) for scan in scans[10:30]]
    front_end, graph = LaserFrontEnd(), Graph()
    for update in [*map(front_end.add, scans), last := front_end.finish()]:
        if update is not None:
            graph.extend(update)
    assert len(graph.waypoints) == len(scans)
    assert last.warnings[0].startswith("the scans matched nothing in scans 9 to 29")


@pytest.mark.parametrize("degrees", [0, 12, -37, 90, 180])
@pytest.mark.parametrize("step_m", [0.1, 1.0])
def test_a_turned_laser_is_found(rng, degrees, step_m):
    poses, turn = rooms.drive(rooms.L_TOUR, step_m, 0.5), np.radians(degrees)
    lasers = geometry.compose(poses, np.array([0, 0, turn]))
    scans = rooms.scans_of(rooms.L_ROOM, lasers, rng, odometry=rooms.odometry_of(poses, rng))
    turned, found = with_mounting_found(scans)
    assert found == pytest.approx(turn, abs=0.02)
    assert [scan.angles[0] for scan in turned] == [scan.angles[0] + found for scan in scans]
