"""The planar laser front end. docs/laser.md describes it."""

from graphslam.doubts import Doubt, LaserResult
from graphslam_frontends.laser.mapping import LaserFrontEnd, map_scans

__all__ = ["Doubt", "LaserFrontEnd", "LaserResult", "map_scans"]
