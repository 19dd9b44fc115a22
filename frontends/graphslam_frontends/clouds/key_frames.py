"""The clouds that become poses. Their points wait on disk."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam_frontends.clouds.neighbours import thinned
from graphslam_frontends.clouds.surfaces import VOXELS_IN_REACH, Surface

DETAIL = 4  # they are kept, and merged, with voxels this many times smaller than those for matching
MERGED_AT_ONCE = 10**6  # points, which take about 100 MB while they are thinned


@dataclass(frozen=True, eq=False)
class KeyCloud:
    voxel_m: float
    travelled_m: float
    segment: int
    """Grows each time that tracking is lost."""
    tracked: Floats
    """map_T_robot by tracking alone, which no closure changes. Submaps are built from it."""
    origin: Floats
    """Where the sensor is on the robot."""

    @property
    def reach_m(self) -> float:
        return VOXELS_IN_REACH * self.voxel_m


class KeyClouds:
    """Key frame k is pose k of the map's graph."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self.frames: list[KeyCloud] = []
        self._scratch, self._ends = scratch, [0]

    def __len__(self) -> int:
        return len(self.frames)

    def add(self, frame: KeyCloud, points: Floats) -> None:
        self._scratch.seek(0, os.SEEK_END)
        self._ends.append(self._ends[-1] + self._scratch.write(points.astype("f4").tobytes()))
        self.frames.append(frame)

    def points(self, index: int) -> Floats:
        self._scratch.seek(self._ends[index])
        data = self._scratch.read(self._ends[index + 1] - self._ends[index])
        return np.frombuffer(data, "f4").reshape(-1, 3).astype(float)

    def members(self, index: int, before: int, after: int) -> list[int]:
        """Return a key frame and those round it, as far as tracking held."""
        near = range(max(index - before, 0), min(index + after + 1, len(self)))
        return [k for k in near if self.frames[k].segment == self.frames[index].segment]

    def submap(self, index: int, members: list[int]) -> Surface:
        """Join key frames in the frame of one."""
        frame = self.frames[index]
        poses = geometry.between(frame.tracked, np.array([self.frames[k].tracked for k in members]))
        baseline_m = float(np.linalg.norm(np.ptp(poses[:, :3], axis=0)))
        return Surface(np.vstack(list(self.placed(members, poses))), frame.voxel_m, baseline_m)

    def placed(self, members: Iterable[int], poses: Floats) -> Iterator[Floats]:
        for k, rotation, pose in zip(members, geometry.rotation_matrix(poses), poses, strict=True):
            yield self.points(k) @ rotation.T + pose[:3]

    @property
    def spacing_m(self) -> float:
        """Of the points that are kept."""
        return float(np.median([frame.voxel_m for frame in self.frames])) / DETAIL


def merged(clouds: Iterable[Floats], voxel_m: float) -> Floats:
    """Thin many clouds into one. Memory follows the size of the map, not of the drive."""
    whole: Floats = np.empty((0, 3))
    waiting: list[Floats] = []
    for points in clouds:
        waiting.append(points)
        if sum(map(len, waiting)) > max(MERGED_AT_ONCE, len(whole) / 2):
            whole, waiting = thinned(np.vstack([whole, *waiting]), voxel_m), []
    return thinned(np.vstack([whole, *waiting]), voxel_m)
