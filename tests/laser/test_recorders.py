"""Bags as recorders leave them, with other robots in them, and with the rarer kinds of message."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from graphslam import geometry
from graphslam_frontends.logs import open_recording
from graphslam_frontends.logs.signatures import zstd
from tests import commands, rooms
from tests.laser.bags import BagWriter
from tests.laser.test_recordings import ANGLES, POSES, farthest_from_a_wall, record

RANGES = [rooms.cast(rooms.L_ROOM, pose, ANGLES) for pose in POSES]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def split_bag(tmp_path, cuts):
    """A ROS 2 bag in parts, with no metadata."""
    (bag := tmp_path / "bag").mkdir()
    for k, steps in enumerate(map(slice, [0, *cuts], [*cuts, None])):
        (file,) = record(tmp_path / f"part{k}", steps=steps).glob("*.db3")
        file.rename(bag / f"bag_{k}.db3")
    return bag


def compress(file):
    file.with_name(f"{file.name}.zstd").write_bytes(zstd.compress(file.read_bytes()))
    file.unlink()


def kill_while_compressing(file):
    file.with_name(f"{file.name}.zstd").write_bytes(zstd.compress(file.read_bytes())[:200])


def compress_messages(file):
    with closing(sqlite3.connect(file)) as database, database:
        database.create_function("pack", 1, zstd.compress)
        database.execute("UPDATE messages SET data = pack(data)")


def leave_a_journal(file):
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages").fetchall()
        database.executescript("DELETE FROM messages; PRAGMA journal_mode = WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        left = contents(file.parent)
    for path, data in left.items():
        path.write_bytes(data)


def forget_definitions(file, encoding="ros2msg"):
    with closing(sqlite3.connect(file)) as database, database:
        database.execute(
            "UPDATE message_definitions SET encoding = ?, encoded_message_definition = ''",
            [encoding],
        )


FATES = [compress, kill_while_compressing, compress_messages, leave_a_journal, forget_definitions]
FATES += [lambda file: forget_definitions(file, "unknown")]


@pytest.mark.parametrize("seed", range(2))
def test_parts_in_any_state_give_every_scan_and_stay_as_they_were(tmp_path, seed):
    rng = np.random.default_rng(seed)
    bag = split_bag(tmp_path, sorted(rng.choice(range(1, len(POSES)), len(FATES) - 1, False)))
    for fate, file in zip(rng.permutation(FATES), sorted(bag.iterdir()), strict=True):
        fate(file)
    before, recording = contents(bag), open_recording(bag)
    assert_allclose([scan.odometry for scan in recording], POSES, atol=1e-6)
    assert farthest_from_a_wall(recording) < 1e-3
    assert not recording.warnings and contents(bag) == before


def test_an_mcap_with_a_type_of_unknown_encoding_is_read(tmp_path):
    with BagWriter(tmp_path / "run", mcap=True) as bag:
        bag.scan(1, RANGES[0], ANGLES)
    (file,) = (tmp_path / "run").glob("*.mcap")
    file.write_bytes(file.read_bytes().replace(b"ros2msg", b"unknown"))
    recording = open_recording(tmp_path / "run")
    assert len(list(recording)) == 1 and not recording.warnings


@pytest.mark.parametrize("with_metadata", [False, True])
def test_a_missing_part_is_named(tmp_path, with_metadata):
    bag = split_bag(tmp_path, [5, 12])
    if with_metadata:
        about = {
            "relative_file_paths": [file.name for file in bag.iterdir()],
            "topics_with_message_count": [
                {"topic_metadata": {"name": "/scan"}, "message_count": len(POSES)}
            ],
        }
        (bag / "metadata.yaml").write_text(yaml.dump({"rosbag2_bagfile_information": about}))
    (bag / "bag_1.db3").unlink()
    recording = open_recording(bag)
    assert len(list(recording)) == len(POSES) - 7
    assert recording.recorded == len(POSES) - 7 * (not with_metadata)
    assert "lacks bag_1.db3" in recording.warnings[0]


@pytest.mark.parametrize("seed", range(12))
def test_the_odometry_is_that_of_the_robot_that_carries_the_laser(tmp_path, seed):
    rng = np.random.default_rng(seed)
    robots = list(rng.permutation(["a", "b", "c"]))
    with_topic, tree_each = rng.random(3) < 0.5, seed % 3 == 0
    with BagWriter(tmp_path / "run.bag") as bag:
        for robot, has_topic in zip(robots, with_topic, strict=True):
            prefix, tree = ("", f"/{robot}/tf") if tree_each else (f"{robot}/", "/tf")
            base = prefix + str(rng.choice(["base_link", "base_footprint", "chassis"]))
            bag.transform(1, base, f"{prefix}laser", np.zeros(3), f"{tree}_static")
            for k in range(3):
                pose = POSES[k] if robot == "b" else rng.normal(size=3)
                links = [("map", f"{prefix}odom"), (f"{prefix}odom", f"{prefix}dock")]
                for parent, child in rng.permutation([*links, (f"{prefix}odom", base)]):
                    value = pose if child == base else rng.normal(size=3)
                    bag.transform(10 + k, str(parent), str(child), value, tree)
                if has_topic:
                    bag.odometry(10 + k, pose, f"/{robot}/odom", base)
                if robot == "b":
                    bag.scan(10 + k, RANGES[k], ANGLES, "/b/scan", f"{prefix}laser")
    recording = open_recording(tmp_path / "run.bag")
    assert_allclose([scan.odometry for scan in recording], POSES[:3], atol=1e-6)
    assert not recording.warnings


def test_the_first_echo_in_range_is_the_hit(tmp_path):
    with BagWriter(tmp_path / "run") as bag:
        bag.echoes(1, [[2, 3], [], [0.01, 4], [np.nan], [31]], ANGLES[:5])
    (scan,) = open_recording(tmp_path / "run")
    assert_allclose(scan.ranges, [2, np.nan, 4, np.nan, np.inf])


def test_a_planar_lasers_clouds_are_scans(tmp_path, rng):
    with BagWriter(tmp_path / "run") as bag:
        for k in range(8):
            points = geometry.from_polar(np.column_stack([RANGES[k], ANGLES]))
            bag.odometry(1 + k, POSES[k])
            bag.cloud(1 + k, rng.permutation(np.pad(points, [(0, 0), (0, 1)])))
    recording = open_recording(tmp_path / "run")
    assert recording.dimension == 2 and farthest_from_a_wall(recording) < 1e-3
    assert_allclose(next(iter(recording)).angles, ANGLES, atol=1e-5)


@pytest.mark.parametrize("name", ["run.bag", "run"])
def test_livox_sweeps_are_read_with_or_without_their_definition(tmp_path, name):
    with BagWriter(tmp_path / name) as bag:
        bag.odometry(1, np.array([3.0, 0, 0]))
        bag.livox(1, [[1, 2, 3], [0, 0, 0], [4, 5, 6]])
    for file in (tmp_path / name).glob("*.db3"):
        forget_definitions(file)
    (cloud,) = open_recording(tmp_path / name)
    assert_allclose(cloud.points, [[1, 2, 3], [4, 5, 6]])
    assert_allclose(cloud.odometry, [3, 0, 0, 0, 0, 0, 1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "count", "error_m"),
    [
        ("planar-pointcloud2", 175, 0.1),
        ("multi-echo", 31, 0.02),
        ("livox-custommsg", 3, 0.02),
        ("five-float-bin", 14, 0.02),
        ("bag-empty-definition", 123, 0.01),
        ("bag-zstd-killed", 123, 0.01),
        ("bag-wal-killed", 123, 0.01),
        ("bag-part-missing", 82, 0.02),
        ("bag-odom-two-children", 123, 0.01),
        ("bag-two-robots", 123, 0.01),
    ],
)
def test_the_cases_have_their_right_values(cases, tmp_path, case, count, error_m):
    copy = shutil.copytree(cases / "recordings" / case, tmp_path / "case")
    (source,), before = filter(lambda path: path.is_dir(), copy.iterdir()), contents(copy)
    said = commands.run("map", source, "-o", tmp_path / "out", "--json")
    report = json.loads(next(line for line in said.splitlines() if line.startswith("{")))
    path, truth = np.loadtxt(tmp_path / "out" / "path.tum"), np.loadtxt(copy / "truth.tum")
    if len(path) < len(truth):
        truth = truth[np.isin(truth[:, 0].round(2), path[:, 0].round(2))]
    errors = path[:, 1:4] - geometry.between(truth[0, 1:], truth[:, 1:])[:, :3]
    assert len(path) == report["scans"] == count and contents(copy) == before
    assert np.sqrt(np.square(errors).sum(axis=1).mean()) < error_m
    assert ("bag_1.db3" in said) == (case == "bag-part-missing")
    assert (tmp_path / "out" / "map.yaml").exists() or case in ("livox-custommsg", "five-float-bin")
