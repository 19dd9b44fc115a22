"""The 3D front end: point clouds in, a solved graph and a merged cloud out. See docs/clouds.md."""

from graphslam_frontends.clouds.folder import CloudFolder
from graphslam_frontends.clouds.linking import link_by_clouds
from graphslam_frontends.clouds.mapping import map_clouds
from graphslam_frontends.clouds.projection import draw_cloud_grid

__all__ = ["CloudFolder", "draw_cloud_grid", "link_by_clouds", "map_clouds"]
