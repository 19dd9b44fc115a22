"""Whole runs of the long logs are in benchmarks/laser.py."""

import numpy as np

import graphslam
from graphslam_frontends.laser import map_scans
from graphslam_frontends.logs import open_recording


def test_aces_is_as_accurate_as_cartographer(data, referee, tmp_path):
    graphslam.write(map_scans(open_recording(data / "laser/aces.clf.bz2")), tmp_path / "path.tum")
    score = referee("relations", tmp_path / "path.tum", data / "laser/aces.relations")
    assert score["covered"] == 1
    assert score["mean_m"] < 0.0375
    assert score["mean_deg"] < 0.373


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
