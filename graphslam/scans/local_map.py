"""The last key frames, which a new scan is matched to."""

import math
from dataclasses import dataclass, field

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Mask
from graphslam.scans.closures import LEAST_POINTS
from graphslam.scans.submaps import KeyFrame, Submap
from graphslam.scans.sweep import Sweep
from graphslam.scans.visibility import FreeSpace

RECENT = 30  # key frames, or about 9 m; more would bring their own drift into the map
FREE_MARGIN_M = 0.2  # a point this deep in free space is no noisy hit on a wall
# A point with no normal and no neighbour this near may be a grazing hit on a bare wall, which
# travels with the robot. It is no evidence.
ISOLATED_M = 0.3
CHANCE_POINTS = 1.5  # that favour any wrong pose, by noise alone


@dataclass(frozen=True, eq=False)
class LocalMap:
    frames: tuple[KeyFrame, ...] = ()
    submap: Submap | None = None
    """None while the frames have too few points to match to."""
    free_space: FreeSpace = field(default_factory=FreeSpace)

    def with_frame(self, frame: KeyFrame, scan: Sweep) -> "LocalMap":
        frames = (*self.frames, frame)[-RECENT:]
        enough = sum(len(frame.outline) for frame in frames) >= LEAST_POINTS
        laser = geometry.compose(frame.pose, np.append(frame.origin, 0.0))
        free_space = self.free_space.with_scan(laser, scan, RECENT)
        return LocalMap(frames, Submap(frames, frame) if enough else None, free_space)

    def evidence(self, outline: Floats, pose: Floats, other: Floats) -> float:
        """Return the log-odds of a pose against another, by the scan alone.

        A point counts if it fits at one pose and conflicts with the map at the other. One that
        falls on unmapped ground says nothing, or every new room would count against the truth.
        The points of a scan err together, so it is the ratio of the counts that tells.
        """
        close = np.hypot(*np.diff(outline[:, :2], axis=0, append=np.inf).T) < ISOLATED_M
        outline = outline[close | np.roll(close, 1) | (outline[:, 4] > 0)]
        (fits, conflicts), (other_fits, other_conflicts) = (
            self._grade(outline, at) for at in (pose, other)
        )
        pro, contra = (fits & other_conflicts).sum(), (other_fits & conflicts).sum()
        return math.log((pro + CHANCE_POINTS) / (contra + CHANCE_POINTS))

    def _grade(self, outline: Floats, pose: Floats) -> tuple[Mask, Mask]:
        """Mark the points that fit, and those that just miss a surface or stand in free space.

        What stands in free space does not fit even if the map has it, as it came later: a closed
        door, or the floor where a tilted laser meets it.
        """
        assert self.submap
        fits, misses = self.submap.surface.grade(outline, pose)
        points = geometry.transform(pose, outline[:, :2])
        free = self.free_space.holds(points, np.full(len(points), FREE_MARGIN_M))
        return fits & ~free, misses | free
