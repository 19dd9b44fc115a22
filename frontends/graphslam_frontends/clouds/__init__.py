"""The 3D front end: point clouds in, a solved graph and a merged cloud out. See docs/clouds.md."""

from graphslam_frontends.clouds.folder import CloudFolder
from graphslam_frontends.clouds.mapping import map_clouds

__all__ = ["CloudFolder", "map_clouds"]
