"""Scan matching in place of an odometer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

from graphslam.scans.tracking import tracked
from graphslam_frontends.logs import Scan


def with_matched_odometry(scans: Iterable[Scan]) -> Iterator[Scan]:
    return (replace(cast(Scan, step.scan), odometry=step.pose) for step in tracked(scans))
