"""`graphslam batch` on this machine: whose result is whose, and what a rerun may skip."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphslam.formats.map_server import read_grid
from tests.laser.bags import BagWriter
from tests.rooms import L_ROOM, drive, odometry_of, scans_of, write_carmen

RECORD_OF_FIRST_RELEASE = {  # for a step of 1 m
    "version": 1,
    "sha256": "16e156b2b7b15abc68c252c82d230b15583b37dead248530d1b8f6ff07abe63d",
    "outcome": {"chi2": 0.0, "rejected": 0, "warnings": [], "outputs": ["run.g2o", "run.tum"]},
}


@pytest.fixture
def batch(cli_json, tmp_path, monkeypatch):
    """A thread stands in for the pool of processes, which the tests of clusters compare with."""
    monkeypatch.setattr(
        "graphslam_services.jobs.batch._local_pool",
        lambda stack: stack.enter_context(ThreadPoolExecutor(1)),
    )

    def run(*arguments, status=0):
        return cli_json("batch", *arguments, "-o", tmp_path / "out", status=status)

    return run


def step(path, length_m):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"EDGE_SE2 0 1 {length_m} 0 0 1 0 0 1 0 1\n")
    return path


def lengths(tmp_path):
    return {path.stem: np.loadtxt(path)[-1, 1] for path in tmp_path.glob("out/*.tum")}


def short_drive(rng):
    poses = drive([(0, 0), (2, 0)])
    return scans_of(L_ROOM, poses, rng, odometry=odometry_of(poses, rng))


def short_bag(path, rng):
    with BagWriter(path) as bag:
        for scan in short_drive(rng):
            bag.odometry(scan.stamp_s, scan.odometry)
            bag.scan(scan.stamp_s, scan.ranges, scan.angles, frame="base_link")
    return path


def test_a_later_input_of_the_same_name_keeps_the_earlier_result(batch, tmp_path):
    monday, tuesday = step(tmp_path / "monday/run.g2o", 1), step(tmp_path / "tuesday/run.g2o", 2)
    batch(monday)
    assert "so these are tuesday-run" in batch(tuesday)["warnings"][0]
    assert lengths(tmp_path) == {"run": 1, "tuesday-run": 2}
    assert [batch(path)["skipped"] for path in (tuesday, monday)] == [1, 1]
    batch(step(monday, 3))
    batch(step(tuesday, 4))
    assert lengths(tmp_path) == {"run": 3, "tuesday-run": 4}


def test_inputs_whose_folders_share_a_name_too_are_kept_apart(batch, tmp_path):
    logs = [step(tmp_path / f"day{k}/logs/run.g2o", k) for k in (1, 2, 3)]
    step(users_own := tmp_path / "out/logs-run-2.g2o", 9)
    assert batch(*logs)["done"] == 3
    assert sorted(lengths(tmp_path).values()) == [1, 2, 3]
    assert batch(*reversed(logs))["skipped"] == 3
    assert users_own.read_text().split()[3] == "9"


def test_a_table_of_landmarks_is_not_replaced_by_another_inputs_poses(batch, tmp_path):
    (first := tmp_path / "run.g2o").write_text("EDGE_SE2_XY 0 5 1 1 1 0 1")
    batch(first, step(tmp_path / "run.landmarks.g2o", 1), "--format", "csv")
    headers = sorted(path.read_text().split(",")[0] for path in tmp_path.glob("out/*.csv"))
    assert headers == ["landmark", "pose", "pose"]


@pytest.mark.parametrize("kept_bytes", [None, 0, 20])
def test_a_result_that_was_removed_emptied_or_cut_is_made_again(batch, tmp_path, kept_bytes):
    logs, result = [step(tmp_path / f"{k}.g2o", k) for k in (1, 2)], tmp_path / "out/2.tum"
    batch(*logs)
    result.unlink() if kept_bytes is None else result.write_bytes(result.read_bytes()[:kept_bytes])
    assert [outcome["status"] for outcome in batch(*logs)["results"]] == ["skipped", "done"]
    assert lengths(tmp_path) == {"1": 1, "2": 2}


def test_a_moved_input_is_skipped_and_a_spoiled_ones_old_results_are_pointed_out(batch, tmp_path):
    batch(log := step(tmp_path / "old/run.g2o", 1))
    assert batch(shutil.copy(log, tmp_path))["skipped"] == 1
    log.write_text("EDGE_SE2 0 1 input")
    (outcome,) = batch(log, status=1)["results"]
    assert outcome["error"].startswith(f"{log}:1: ")
    assert outcome["warnings"] == ["run.g2o, run.tum remain from an earlier run"]


def test_the_first_releases_records_count_and_newer_ones_are_refused(batch, tmp_path):
    log, record = step(tmp_path / "a/run.g2o", 1), tmp_path / "out/.run.done"
    batch(log)
    record.write_text(json.dumps(RECORD_OF_FIRST_RELEASE))
    assert batch(log)["skipped"] == 1
    batch(step(tmp_path / "b/run.g2o", 2))
    assert lengths(tmp_path) == {"run": 1, "b-run": 2}

    record.write_text(json.dumps(RECORD_OF_FIRST_RELEASE))
    (tmp_path / "out/run.tum").write_text("")
    assert batch(log)["done"] == 1
    record.write_text('{"version": 99}')
    assert "has format 99" in batch(log, status=2)["error"]


@pytest.mark.long
def test_recordings_are_mapped_and_so_is_the_folder_of_a_map(batch, cli_json, tmp_path, rng):
    log, bag = (
        write_carmen(tmp_path / "log.clf", short_drive(rng)),
        short_bag(tmp_path / "bag", rng),
    )
    cli_json("map", log, "-o", tmp_path / "mapped")
    inputs = log, bag, tmp_path / "mapped", "--format", "tum", "--format", "yaml"
    assert batch(*inputs)["done"] == 3
    assert_allclose(list(lengths(tmp_path).values()), [2, 2, 2], atol=0.05)
    assert_allclose(
        *map(np.loadtxt, (tmp_path / "out/log.tum", tmp_path / "out/mapped.tum")), atol=1e-4
    )
    assert read_grid(tmp_path / "out/bag.yaml").cells.any()
    assert batch(*inputs)["skipped"] == 3
