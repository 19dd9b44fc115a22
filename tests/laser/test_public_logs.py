"""Whole runs of the long logs are in benchmarks/laser.py."""

import json

import numpy as np
import pytest

import graphslam
from graphslam import geometry
from graphslam_frontends.laser import map_scans
from graphslam_frontends.logs import open_recording


def test_aces_is_as_accurate_as_cartographer(data, referee, tmp_path):
    graphslam.write(map_scans(open_recording(data / "laser/aces.clf.bz2")), tmp_path / "path.tum")
    score = referee("relations", tmp_path / "path.tum", data / "laser/aces.relations")
    assert score["covered"] == 1
    assert score["mean_m"] < 0.0375
    assert score["mean_deg"] < 0.373


@pytest.mark.parametrize(
    "name", ["orebro", *(pytest.param(name, marks=pytest.mark.long) for name in ("fhw", "seattle"))]
)
def test_scans_that_are_metres_apart_do_not_fold_the_map(data, name):
    scans = list(open_recording(data / f"laser/{name}-corrected.log.gz"))
    graph, truth = map_scans(scans).graph, np.array([scan.odometry[:2] for scan in scans])
    path = geometry.transform(graph.poses.at(graph.waypoints.poses), graph.waypoints.offsets[:, :2])
    errors = geometry.transform(geometry.align(truth, path), path) - truth
    assert np.sqrt((errors**2).sum(axis=1).mean()) < 0.3


def test_a_laser_that_looks_backwards_needs_no_option(cli, data, tmp_path):
    first, second = (data / f"ros/backward_laser_{k}.bag" for k in (1, 2))
    mapped = json.loads(cli("map", first, "-o", tmp_path, "--json").stdout)
    assert mapped["mounting_turn_rad"] == pytest.approx(np.pi)
    command = "localize", second, "--map", tmp_path / "map.yaml", "-o", tmp_path / "a.tum", "--json"
    found, told = (
        json.loads(cli(*command, *more).stdout) for more in ([], ["--mounting", f"0,0,{np.pi}"])
    )
    assert found["tracking_steps"] >= told["tracking_steps"] > 50
    assert any("180°" in warning for warning in found["warnings"])
    assert not any("°" in warning for warning in told["warnings"])


def test_db3_and_mcap_give_the_same_path(data):
    names = "macfirst_floor_take_2", "macfirst_floor_take_2_mcap_derived"
    db3, mcap = (map_scans(open_recording(data / "ros" / name)).graph.path()[2] for name in names)
    assert len(db3) == 357
    assert np.array_equal(db3, mcap)


def test_a_bag_with_scans_alone_is_tracked(data):
    result = map_scans(open_recording(data / "ros/pcar_scan_only.bag"))
    assert not result.warnings
    # Hits on the car's own body would hold it still in the corridor, and leave it under 6 m.
    assert 9 < np.ptp(result.graph.path()[2][:, 0]) < 9.6
