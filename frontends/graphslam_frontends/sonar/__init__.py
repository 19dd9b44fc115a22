"""Occupancy grids from wide beams at known poses. See docs/sonar.md."""

from graphslam_frontends.logs.ranges import RangeReadings
from graphslam_frontends.sonar.grids import draw_range_grid, join_grids

__all__ = ["RangeReadings", "draw_range_grid", "join_grids"]
