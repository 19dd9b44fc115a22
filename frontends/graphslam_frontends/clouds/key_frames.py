"""The clouds that become poses. Their points wait on disk."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam_frontends.clouds.surfaces import Surface, thinned

DETAIL = 2  # they are kept, and merged, with voxels this many times smaller than those for matching
MERGED_AT_ONCE = 10**6  # points


@dataclass(frozen=True)
class KeyFrame:
    voxel_m: float
    reach_m: float
    travelled_m: float
    stretch: int
    """Grows each time that the track is lost."""
    offset: int
    count: int


class KeyFrames:
    """`poses` holds the running estimate of each one's map_T_robot."""

    def __init__(self, scratch: BinaryIO) -> None:
        self.frames: list[KeyFrame] = []
        self.poses: Floats = np.empty((0, 7))
        self._scratch = scratch

    def __len__(self) -> int:
        return len(self.frames)

    def add(self, points: Floats, surface: Surface, step: Floats, *, lost: bool) -> None:
        """`step` is the motion from the last key frame."""
        travelled_m, stretch, pose = 0.0, 0, step
        if self.frames:
            travelled_m = self.frames[-1].travelled_m + float(np.linalg.norm(step[:3]))
            stretch, pose = self.frames[-1].stretch + lost, geometry.compose(self.poses[-1], step)
        kept = thinned(points, surface.voxel_m / DETAIL).astype(np.float32)
        offset = self._scratch.seek(0, os.SEEK_END)
        self._scratch.write(kept.tobytes())
        self.frames.append(
            KeyFrame(surface.voxel_m, surface.reach_m, travelled_m, stretch, offset, len(kept))
        )
        self.poses = np.vstack([self.poses, pose])

    def points(self, index: int) -> Floats:
        frame = self.frames[index]
        self._scratch.seek(frame.offset)
        return np.frombuffer(self._scratch.read(12 * frame.count), np.float32).reshape(-1, 3)

    def submap(self, index: int, members: Iterable[int]) -> Surface:
        """Join key frames in the frame of one, without those from which the track to it is lost."""
        frame = self.frames[index]
        parts = [
            geometry.transform(geometry.between(self.poses[index], self.poses[k]), self.points(k))
            for k in members
            if 0 <= k < len(self) and self.frames[k].stretch == frame.stretch
        ]
        return Surface.of(np.vstack(parts), frame.voxel_m)

    def merged(self) -> Floats:
        """Return all in the map's frame. Memory follows the size of the map, not of the drive."""
        voxel_m = float(np.median([frame.voxel_m for frame in self.frames])) / DETAIL
        whole: Floats = np.empty((0, 3))
        waiting: list[Floats] = []
        for index, pose in enumerate(self.poses):
            waiting.append(geometry.transform(pose, self.points(index)))
            full = sum(map(len, waiting)) > max(MERGED_AT_ONCE, len(whole) / 2)
            if full or index == len(self) - 1:
                whole, waiting = thinned(np.vstack([whole, *waiting]), voxel_m), []
        return whole
