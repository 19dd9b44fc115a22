"""Routes through an occupancy grid. See docs/planning.md."""

from graphslam_frontends.planning.routes import plan_route

__all__ = ["plan_route"]
