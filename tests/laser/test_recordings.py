import bz2
import gzip
import lzma

import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphslam import FormatError, InputError, geometry
from graphslam_frontends.logs import open_recording
from tests import rooms
from tests.laser.bags import BagWriter

ANGLES = np.radians(np.arange(-120.0, 120, 2))
POSES = rooms.drive([(0, 0), (2, 0), (0, 1)])
MOUNTINGS = {
    "upright": [0.2, 0.1, 0.3, 0, 0, 0],
    "inverted": [0.2, 0.1, 0.3, np.pi, 0, 0],
    "backward": [-0.2, 0, 0.3, 0, 0, np.pi],
    "inverted and turned": [0, 0.1, 0.3, np.pi, 0, 1.0],
}


def record(path, mounting="upright", angles=ANGLES, steps=slice(None), odometry="topic"):
    x, y, _, roll, _, yaw = numbers = MOUNTINGS[mounting]
    with BagWriter(path) as bag:
        if not steps.start:
            pose = geometry.from_euler(np.array([numbers]))[0]
            bag.transform(1, "base_link", "laser", pose, topic="/tf_static")
        for k, pose in list(enumerate(POSES))[steps]:
            if odometry == "topic":
                bag.odometry(10 + k / 10, pose)
            elif odometry == "tf":
                bag.transform(10 + k / 10, "odom", "base_link", pose)
            laser = geometry.compose(pose, np.array([x, y, yaw]))
            bag.scan(10 + k / 10, rooms.cast(rooms.L_ROOM, laser, angles * np.cos(roll)), angles)
    return path


def farthest_from_a_wall(recording):
    points = np.vstack([geometry.transform(s.odometry, s.points) for s in recording])[:, None]
    starts, spans = rooms.L_ROOM[:, :2], rooms.L_ROOM[:, 2:] - rooms.L_ROOM[:, :2]
    along = (((points - starts) * spans).sum(axis=2) / (spans**2).sum(axis=1)).clip(0, 1)
    return np.linalg.norm(points - starts - along[..., None] * spans, axis=2).min(axis=1).max()


@pytest.mark.parametrize("clockwise", [False, True])
@pytest.mark.parametrize("mounting", MOUNTINGS)
def test_lasers_mounted_any_way_see_the_same_room(tmp_path, mounting, clockwise):
    path = record(tmp_path / "run.bag", mounting, ANGLES[:: -1 if clockwise else 1])
    assert farthest_from_a_wall(open_recording(path)) < 1e-3


def test_odometry_is_found_in_tf_and_options_override(tmp_path):
    path = record(tmp_path / "run", "inverted", odometry="tf")
    assert farthest_from_a_wall(open_recording(path)) < 1e-3
    assert farthest_from_a_wall(open_recording(path, mounting=[0.2, 0.1, 0])) > 0.5
    assert farthest_from_a_wall(open_recording(path, mounting=MOUNTINGS["inverted"])) < 1e-3
    assert all(scan.odometry is None for scan in open_recording(path, odometry_topic="none"))
    with pytest.raises(InputError, match="x,y,theta"):
        open_recording(path, mounting=[1, 2])


@pytest.mark.parametrize("suffix", [".bag", ""])
def test_three_parts_in_any_order_are_the_whole_bag(tmp_path, suffix):
    whole = list(open_recording(record(tmp_path / f"whole{suffix}")))
    cuts = slice(20, None), slice(0, 9), slice(9, 20)
    parts = [record(tmp_path / f"part{k}{suffix}", steps=cut) for k, cut in enumerate(cuts)]
    for a, b in zip(whole, open_recording(*parts), strict=True):
        assert a.stamp_s == b.stamp_s
        assert (a.points == b.points).all()
        assert (a.odometry == b.odometry).all()


def test_each_scan_has_its_own_beams_and_bad_ranges_are_no_hits(tmp_path):
    with BagWriter(tmp_path / "run.bag") as bag:
        for k, count in enumerate([454, 456, 460]):
            angles = np.linspace(-np.pi, np.pi, count, endpoint=False)
            ranges = rooms.cast(rooms.L_ROOM, np.zeros(3), angles)
            ranges[:6] = np.nan, np.inf, -np.inf, 0, 0.05, 31
            bag.odometry(1 + k, np.zeros(3))
            bag.scan(1 + k, ranges, angles)
    recording = open_recording(tmp_path / "run.bag")
    assert [len(scan.points) for scan in recording] == [448, 450, 454]
    assert farthest_from_a_wall(recording) < 1e-3
    assert "no transform leads from base_link to laser" in recording.warnings[0]


def test_a_missing_or_ambiguous_topic_lists_those_present(tmp_path):
    with BagWriter(tmp_path / "two.bag") as bag:
        for topic in "/front", "/rear":
            bag.scan(1, np.ones(len(ANGLES)), ANGLES, topic=topic)
    with pytest.raises(FormatError, match="--topic: /front, /rear"):
        open_recording(tmp_path / "two.bag")
    with pytest.raises(FormatError, match=r"no /scan .*: /front, /rear"):
        open_recording(tmp_path / "two.bag", topic="/scan")
    assert len(list(open_recording(tmp_path / "two.bag", topic="rear"))) == 1
    with BagWriter(tmp_path / "none.bag") as bag:
        bag.odometry(1, np.zeros(3))
    with pytest.raises(FormatError, match=r"only: /odom \(Odometry\)"):
        open_recording(tmp_path / "none.bag")


def test_clouds_come_in_the_robots_frame(tmp_path):
    with BagWriter(tmp_path / "run") as bag:
        bag.transform(1, "base_link", "laser", np.array([1, 0, np.pi / 2]), topic="/tf_static")
        bag.cloud(2, [[1, 0, 2], [np.nan, 0, 0], [0, 0, 0]])
    recording = open_recording(tmp_path / "run")
    (cloud,) = recording
    assert (recording.dimension, cloud.stamp_s) == (3, 2)
    assert_allclose(cloud.points, [[1, 1, 2]], atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "neato_wall_follow.bag",
        "macfirst_floor_take_2/macfirst_floor_take_2_0.db3",
        "macfirst_floor_take_2_mcap_derived/macfirst_floor_take_2_mcap_derived.mcap",
    ],
)
def test_a_bag_whose_recorder_was_killed_is_used_up_to_the_cut(data, tmp_path, name):
    source = data / "ros" / name
    whole, cut = [scan.stamp_s for scan in open_recording(source)], tmp_path / source.name
    cut.write_bytes(source.read_bytes()[: source.stat().st_size * 6 // 10])
    recording = open_recording(cut if cut.suffix == ".bag" else tmp_path)
    stamps = [scan.stamp_s for scan in recording]
    assert len(stamps) > len(whole) / 2
    assert stamps == whole[: len(stamps)]
    assert "cut off" in recording.warnings[0]


def flaser(count=180, stamp_s=5.0, poses="1.5 2 0 1 2 0"):
    return f"FLASER {count} {'2.0 ' * (count - 2)}nan 81.83 {poses} {stamp_s} host 0\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_carmen_beams_mounting_and_order(tmp_path, pack):
    text = "# a log\nPARAM robot_use_laser on host 0\n" + flaser(180, 5.2) + flaser(361, 5.1)
    (tmp_path / "log").write_bytes(pack(text.encode()))
    first, second = open_recording(tmp_path / "log")
    assert (first.stamp_s, second.stamp_s) == (5.2, 5.1)
    assert_allclose(
        np.degrees([first.angles[[0, -1]], second.angles[[0, -1]]]), [[-90, 89], [-90, 90]]
    )
    assert_allclose([*first.origin, *first.odometry], [0.5, 0, 1, 2, 0])
    assert len(first.points) == 178
    assert first.ranges[-1] == np.inf


def test_a_damaged_or_cut_carmen_log_says_where(tmp_path):
    text = flaser() + flaser().replace("2.0", "x", 1) + flaser()
    for cut in range(1, len(flaser()) - 12, 7):
        (tmp_path / "log").write_text(text + flaser()[: 7 + cut])
        recording = open_recording(tmp_path / "log")
        assert len(list(recording)) == 2
        assert "log:4: the log is cut off" in recording.warnings[0]
        assert "log:2: damaged" in recording.warnings[1]
    (tmp_path / "log").write_bytes(
        gzip.compress("".join(flaser(180, k) for k in range(900)).encode())[:-200]
    )
    recording = open_recording(tmp_path / "log")
    assert 700 < len(list(recording)) < 900
    assert "cut off" in recording.warnings[0]


def test_mangled_recordings_give_scans_or_a_clear_error(tmp_path, rng):
    log = rooms.write_carmen(
        tmp_path / "log", rooms.scans_of(rooms.L_ROOM, POSES[:3], rng, beams=9)
    )
    outcomes = set()
    for path, cases in (log, 200), (record(tmp_path / "run.bag", steps=slice(0, 3)), 15):
        sound = np.frombuffer(path.read_bytes(), np.uint8)
        for _ in range(cases):
            mangled = sound[: rng.integers(1, 2 * len(sound))].copy()
            mangled[rng.integers(len(mangled), size=3)] = rng.choice(list(b"09 -e.\n\xff"), 3)
            path.write_bytes(mangled)
            try:
                outcomes.add(all(np.isfinite(scan.points).all() for scan in open_recording(path)))
            except FormatError as error:
                outcomes.add(path.name in str(error) and "refused")
    assert outcomes == {True, "refused"}
