"""Graphs to and from other libraries' objects, to try graphslam inside existing code."""

from graphslam.interop.with_gtsam import from_gtsam, to_gtsam
from graphslam.interop.with_open3d import from_open3d, to_open3d

__all__ = ["from_gtsam", "from_open3d", "to_gtsam", "to_open3d"]
