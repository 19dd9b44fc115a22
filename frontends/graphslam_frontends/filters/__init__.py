"""Planar landmark SLAM by filtering, to compare the graph with. See docs/landmarks.md."""

from graphslam_frontends.filters.base import Filter
from graphslam_frontends.filters.ekf import Ekf
from graphslam_frontends.filters.fastslam import FastSlam
from graphslam_frontends.filters.seif import Seif
from graphslam_frontends.logs.stops import UNKNOWN

__all__ = ["UNKNOWN", "Ekf", "FastSlam", "Filter", "Seif"]
