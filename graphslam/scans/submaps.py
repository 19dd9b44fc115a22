"""Key frames, and stretches of them as small maps to match against."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.scans.outlines import moved, outline_of
from graphslam.scans.search import Field
from graphslam.scans.surfaces import PlanarSurface

SEARCH_CELL_M = 0.1  # well within the reach of the fit that follows a search
SEARCH_RANGE_M = 25.0  # farther hits are few, and would swell the grid
WIDEST_M = 50.0  # from the centre; bounds the memory of a submap across a gap in the log
MOST_IN_THE_OPEN = 0.15  # of the points that fall where a map has looked; people make fewer
SAMPLE_POINTS = 250  # a search's time grows with these, and its result no longer does


@dataclass(frozen=True, eq=False)
class KeyFrame:
    pose: Floats
    """local_T_robot: right among its neighbours in time, however it drifts in the long run."""
    outline: Floats
    origin: Floats

    @classmethod
    def of(cls, pose: Floats, points: Floats, origin: Floats) -> "KeyFrame":
        return cls(pose, outline_of(points, origin), origin)

    @cached_property
    def placed(self) -> Floats:
        """The outline in the local frame."""
        return moved(self.pose, self.outline)

    @property
    def fan(self) -> Floats:
        """The laser's position and its nearer hits, in the local frame."""
        near = np.hypot(*self.outline[:, :2].T) < SEARCH_RANGE_M
        return np.vstack([geometry.transform(self.pose, self.origin), self.placed[near, :2]])


class Submap:
    """Key frames of one local frame, but none that a gap in the log put far from the `centre`."""

    def __init__(self, frames: Sequence[KeyFrame], centre: KeyFrame) -> None:
        self._frames = [f for f in frames if math.dist(f.pose[:2], centre.pose[:2]) < WIDEST_M]

    @cached_property
    def surface(self) -> PlanarSurface:
        return PlanarSurface(np.concatenate([frame.placed for frame in self._frames]))

    @cached_property
    def field(self) -> Field:
        return Field([frame.fan for frame in self._frames], SEARCH_CELL_M)

    def contradicts(self, pose: Floats, points: Floats) -> bool:
        return too_many_in_the_open(self.field.scores(pose, points))

    def outline_from(self, local_T_robot: Floats) -> Floats:
        """Return all that it holds as one outline, in the frame of a pose."""
        return moved(geometry.inverse(local_T_robot), self.surface.elements[:, :5])


def too_many_in_the_open(scores: Floats) -> bool:
    """Whether too many of a field's scores are of points that stand where beams have passed."""
    return bool((scores < 0).sum() > MOST_IN_THE_OPEN * np.count_nonzero(scores))


def sample(outline: Floats) -> Floats:
    """Return a few evenly spread points of an outline, to search with."""
    points = outline[np.hypot(*outline[:, :2].T) < SEARCH_RANGE_M, :2]
    cells = np.floor(points / (2 * SEARCH_CELL_M)).astype(int)
    spread = points[np.unique(cells[:, 0] * 2**20 + cells[:, 1], return_index=True)[1]]
    return spread[:: len(spread) // SAMPLE_POINTS + 1]
