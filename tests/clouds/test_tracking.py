"""Seeded drives of each kind that loses a tracker. GRAPHSLAM_SEEDS=100:150 takes other seeds."""

import os
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageColor

import graphslam
from graphslam import geometry
from graphslam.doubts import LEGEND, Cause
from graphslam_frontends.clouds import CloudFolder, map_clouds
from graphslam_frontends.logs import open_recording
from tests import rooms
from tests.towns import corridor, drive, loop, town

pytestmark = pytest.mark.usefixtures("open3d")
LIDAR = {"beams": 120, "range_m": 20}
MORE = range(*map(int, os.environ.get("GRAPHSLAM_SEEDS", "1:5").split(":")))
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in MORE)]


def chained(steps):
    poses = [geometry.identity(3)]
    for step in geometry.to_3d(steps):
        poses.append(geometry.compose(poses[-1], step))
    return np.array(poses)


def errors_m(result, truth):
    return np.linalg.norm(result.graph.path()[2][:, :3] - truth[:, :3], axis=1)


def with_odometry(clouds, poses):
    return [replace(cloud, odometry=pose) for cloud, pose in zip(clouds, poses, strict=True)]


@pytest.mark.parametrize("seed", SEEDS)
def test_any_turn_between_two_clouds_is_followed(seed):
    rng = np.random.default_rng(seed)
    truth = chained(rng.uniform([0.3, 0, -np.pi], [1.5, 0, np.pi], (8, 3)))
    result = map_clouds(drive(rng, town(rng, truth, 60), truth, **LIDAR))
    assert errors_m(result, truth).max() < 0.15


@pytest.mark.parametrize("seed", SEEDS)
def test_odometry_gives_a_bare_corridor_its_length(seed, tmp_path):
    rng = np.random.default_rng(seed)
    steps = rng.uniform([0.1, 0, -0.02], [0.6, 0, 0.02], (14, 3))
    truth, odometry = chained(steps), chained(steps + rng.normal(0, [0.005, 0.002, 0.005], (14, 3)))
    result = map_clouds(with_odometry(drive(rng, corridor(), truth, **LIDAR), odometry))
    assert errors_m(result, truth).max() < 0.1
    assert "leave some of the motion open" in result.warnings[0]
    assert result.pose_covariances()[-1, 0, 0] ** 0.5 < 0.5
    graphslam.write(result, tmp_path / "solve.png")
    pixels = np.array(Image.open(tmp_path / "solve.png").convert("RGB"))
    assert (pixels == ImageColor.getrgb(LEGEND[Cause.UNOBSERVED][1])).all(axis=2).sum() > 500


@pytest.mark.parametrize("seed", SEEDS)
def test_odometry_that_restarts_is_overruled_and_named(seed):
    rng = np.random.default_rng(seed)
    truth, restart = (
        chained(rng.uniform([0.5, 0, -0.1], [0.8, 0, 0.1], (10, 3))),
        rng.integers(5, 9),
    )
    odometry = np.vstack([truth[:restart], geometry.between(truth[restart], truth[restart:])])
    result = map_clouds(with_odometry(drive(rng, town(rng, truth, 60), truth, **LIDAR), odometry))
    assert errors_m(result, truth).max() < 0.1
    assert any(f"the odometry, at time {restart / 10:.3f};" in text for text in result.warnings)
    (doubt,) = (doubt for doubt in result.doubts if doubt.cause == "disagreement")
    assert doubt.first_scan == restart
    assert doubt.start_xy_m[0] < truth[restart, 0] < doubt.end_xy_m[0] + 1.7


@pytest.mark.parametrize("seed", SEEDS)
def test_a_robot_that_is_carried_back_finds_itself_again(seed):
    rng = np.random.default_rng(seed)
    out = chained(rng.uniform([0.9, 0, -0.05], [1.1, 0, 0.05], (40, 3)))
    back = geometry.compose(
        out[rng.integers(2, 8)], geometry.to_3d(rng.uniform(-1, 1, 3) * [1, 1, 3])
    )
    truth = np.vstack([out, geometry.compose(back, chained(np.tile([0.3, 0, 0.05], (5, 1))))])
    result = map_clouds(drive(rng, town(rng, truth, 120), truth, beams=120, range_m=15))
    assert errors_m(result, truth).max() < 0.3
    assert any("4.100" in text for text in result.warnings)
    assert not any("may lie anywhere" in text for text in result.warnings)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_robot_that_is_carried_elsewhere_says_when(seed):
    rng, poses = np.random.default_rng(seed), loop(6, 9, laps=0.1)
    clouds = [cloud for _ in "ab" for cloud in drive(rng, town(rng, poses, 60), poses, **LIDAR)]
    result = map_clouds(replace(cloud, stamp_s=k) for k, cloud in enumerate(clouds))
    assert any("tracking was lost at time 6.000" in text for text in result.warnings)


def test_planar_scans_are_still_taken_but_warned_of(tmp_path, rng):
    scans = rooms.scans_of(rooms.L_ROOM, rooms.drive([(0, 0), (1, 0)], 0.25), rng)
    result = map_clouds(open_recording(rooms.write_carmen(tmp_path / "run.clf", scans)))
    assert any("pass them to map_scans" in text for text in result.warnings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "truth", "most_m"),
    [("kitti", "kitti.truth.tum", 0.459), ("nclt", "nclt.reference.tum", 3.0)],
)
def test_real_drives(data, name, truth, most_m):
    path = map_clouds(CloudFolder(data / "clouds" / name)).graph.path()[2][:, :3]
    true = np.loadtxt(data / "clouds" / truth)[:, 1:4]
    errors = geometry.transform(geometry.align(true, path), path) - true
    assert np.sqrt(np.square(errors).sum(axis=1).mean()) < most_m
