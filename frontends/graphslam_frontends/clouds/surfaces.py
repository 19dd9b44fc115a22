"""Clouds thinned to an even density, with the plane that each point lies on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.model.extras import require_open3d

POINTS = 5000  # of a cloud, after thinning; this sets the voxel, and so every other length
KEPT_SHARE = 0.8  # of a cloud that has fewer
VOXEL_RANGE_M = 0.002, 5.0
NEIGHBOURS = 16
LEAST_WIDTH = 0.04  # variance across a patch, as a share of that along it: less is a lidar's ring
FEATURE_VOXELS, FEATURE_RADIUS_VOXELS = 4, 20


@dataclass(frozen=True, eq=False)
class Surface:
    points: Floats
    normals: Floats
    roughness: Floats
    """The variance of a point's neighbours along its normal; infinite if they lie in a line."""
    voxel_m: float

    @classmethod
    def of(cls, points: Floats, voxel_m: float) -> "Surface":
        cloud = _cloud(points).voxel_down_sample(voxel_m)
        cloud.estimate_covariances(require_open3d().geometry.KDTreeSearchParamKNN(NEIGHBOURS))
        spreads, axes = np.linalg.eigh(np.asarray(cloud.covariances))
        wide = spreads[:, 1] > LEAST_WIDTH * spreads[:, 2]
        roughness = np.where(wide, spreads[:, 0].clip(0), np.inf)
        return cls(np.array(cloud.points), axes[:, :, 0], roughness, voxel_m)

    @cached_property
    def reach_m(self) -> float:
        """How far away a typical point is."""
        return max(float(np.median(np.linalg.norm(self.points, axis=1))), self.voxel_m)

    def nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the row of the nearest own point to each of these, and its distance."""
        rows, squares = self._index.knn_search(require_open3d().core.Tensor(points), 1)
        return rows.numpy()[:, 0], np.sqrt(squares.numpy()[:, 0])

    @cached_property
    def _index(self) -> Any:
        core = require_open3d().core
        index = core.nns.NearestNeighborSearch(core.Tensor(self.points))
        index.knn_index()
        return index


def features(points: Floats, voxel_m: float) -> tuple[Floats, Floats]:
    """Return some of a cloud's points, and the fast point feature histogram (FPFH) of each."""
    open3d = require_open3d()
    cloud = _cloud(points).voxel_down_sample(FEATURE_VOXELS * voxel_m)
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(NEIGHBOURS))
    cloud.orient_normals_towards_camera_location()
    near = open3d.geometry.KDTreeSearchParamHybrid(FEATURE_RADIUS_VOXELS * voxel_m, 80)
    histograms = open3d.pipelines.registration.compute_fpfh_feature(cloud, near)
    return np.array(cloud.points), np.array(histograms.data).T


def thinned(points: Floats, voxel_m: float) -> Floats:
    """Return the mean of each voxel's points."""
    return np.array(_cloud(points).voxel_down_sample(voxel_m).points)


def fitting_voxel(points: Floats, guess_m: float) -> float:
    """Return a voxel that leaves about POINTS of them. A guess that does so is kept."""
    cloud, wanted = _cloud(points), min(POINTS, KEPT_SHARE * len(points))
    for _ in range(12):
        excess = len(cloud.voxel_down_sample(guess_m).points) / wanted
        if 0.85 < excess < 1.15:
            break
        guess_m = float(np.clip(guess_m * excess**0.7, *VOXEL_RANGE_M))
    return guess_m


def _cloud(points: Floats) -> Any:
    open3d = require_open3d()
    return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.array(points, float)))
