"""The planar laser front end. docs/laser.md describes it."""

from graphslam_frontends.laser.mapping import LaserFrontEnd, map_scans

__all__ = ["LaserFrontEnd", "map_scans"]
