"""Scan matching in place of an odometer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from graphslam import geometry
from graphslam_frontends.laser.tracking import Tracker
from graphslam_frontends.logs import Scan


def with_matched_odometry(scans: Iterable[Scan]) -> Iterator[Scan]:
    tracker = Tracker()
    for scan in scans:
        step = tracker.track(scan)
        yield replace(scan, odometry=geometry.compose(tracker.frames[-1].pose, step.offset))
