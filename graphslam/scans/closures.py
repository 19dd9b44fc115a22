"""A key frame matched to an earlier visit of its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ids, Ints, Mask
from graphslam.factors.graph import Graph
from graphslam.factors.kinds import Kind
from graphslam.model.checks import FactorOptions
from graphslam.scans.search import Place, Window
from graphslam.scans.submaps import KeyFrame, Submap, sample
from graphslam.scans.surfaces import Fit

STRIDE, SPAN = 10, 15  # a submap every so many key frames, with so many to either side
CACHED_SUBMAPS = 48  # of a few megabytes each; enough for all visits near the robot
NEAR_M = 4.0  # between what two key frames look at, for them to be worth matching
LEAST_POINTS = 20  # fewer fit almost anywhere
LEAST_SHARE = 0.4  # of a scan's points on the submap's surface; one wall alone gives less
LEAST_SCORE = 0.4  # of a search, from -1 to 1, for the same reason
LOOSE = np.diag([0.3, 0.3, 0.1]) ** 2  # metres and radians; holds a fit where the scan does not
# No match is better than this, whatever its points say: the submap has errors too.
FLOOR = np.diag([0.01, 0.01, 0.002]) ** 2
UNKNOWN = np.diag([30.0, 30.0, 3.0]) ** 2  # keeps the covariance finite along a bare corridor


@dataclass(frozen=True, eq=False)
class Closure:
    earlier: int
    later: int
    motion: Floats
    """earlier_T_later."""
    covariance: Floats


class Visits:
    """The key frames of one robot, which others, or its own later ones, are matched to."""

    def __init__(self, frames: Sequence[KeyFrame]) -> None:
        """The list may grow, but a key frame is matched only once its submap is whole."""
        self.frames = frames
        self._submaps = lru_cache(CACHED_SUBMAPS)(self._submap)

    def around(self, k: int) -> Submap:
        return self._submaps(round(k / STRIDE) * STRIDE)

    def match(self, k: int, frame: KeyFrame, guess: Floats) -> tuple[Floats, Floats] | None:
        """Return k_T_frame and its covariance, if the frame's scan fits near the guess."""
        if len(frame.outline) < LEAST_POINTS:
            return None
        submap, local_T_k = self.around(k), self.frames[k].pose
        guess = geometry.compose(local_T_k, guess)
        fit = submap.surface.fit(frame.outline, guess, np.linalg.inv(LOOSE))
        if fit.share < LEAST_SHARE or submap.contradicts(fit.pose, frame.outline[:, :2]):
            return None
        return geometry.between(local_T_k, fit.pose), _covariance(fit)

    def search(self, k: int, outline: Floats, guess: Floats, window: Window) -> Place | None:
        """Return the best k_T_outline in a window."""
        submap, local_T_k, points = self.around(k), self.frames[k].pose, sample(outline)
        if len(points) < LEAST_POINTS:
            return None
        guess = geometry.compose(local_T_k, guess)
        place = submap.field.search(points, guess, window, LEAST_SCORE)
        if place is None:
            return None
        fit = submap.surface.fit(outline, place.pose, np.linalg.inv(LOOSE))
        if submap.contradicts(fit.pose, points):
            return None
        return Place(geometry.between(local_T_k, fit.pose), place.score, place.unique)

    def _submap(self, centre: int) -> Submap:
        middle = self.frames[min(centre, len(self.frames) - 1)]
        return Submap(self.frames[max(centre - SPAN, 0) : centre + SPAN + 1], middle)


def add_closures(
    graph: Graph,
    closures: Sequence[Closure],
    first_id: int | None = None,
    kind: Kind = Kind.RELATIVE_POSE,
) -> Ids:
    """Add closures between poses with those ids, and return the factors' ids."""
    if not closures:
        return np.empty(0, np.uint64)
    options: FactorOptions = {"information": np.linalg.inv([c.covariance for c in closures])}
    if first_id is not None:
        options["ids"] = range(first_id, first_id + len(closures))
    earlier, later = [c.earlier for c in closures], [c.later for c in closures]
    return graph.add_factors(kind, earlier, later, [c.motion for c in closures], **options)


def focus_of(frame: KeyFrame) -> Floats:
    """Return what a key frame looks at, in its own frame: halfway to its nearer hits."""
    points = frame.outline[:, :2]
    return (points / np.maximum(np.hypot(*points.T) / 6, 1)[:, None]).sum(axis=0) / (
        2 * max(len(points), 1)
    )


def nearest_of_each_visit(distances_m: Floats, near: Mask, most: int) -> Ints:
    """Return one key frame from each run of near ones, the nearest runs first."""
    chosen: list[int] = []
    left = np.where(near, distances_m, np.inf)
    while len(chosen) < most and len(left) and left[k := int(left.argmin())] < np.inf:
        chosen.append(k)
        left[max(k - 2 * SPAN, 0) : k + 2 * SPAN] = np.inf
    return np.array(chosen, int)


def in_own_frame(pose: Floats, covariance: Floats) -> Floats:
    """Turn a pose's covariance from its parent's axes to its own."""
    turn = geometry.planar_axes(pose)
    return turn.T @ covariance @ turn


def _covariance(fit: Fit) -> Floats:
    return in_own_frame(fit.pose, np.linalg.inv(fit.information + np.linalg.inv(UNKNOWN))) + FLOOR
