"""Loop closures: which earlier key frames to try, and whether they fit."""

from collections.abc import Iterator

import numpy as np

import graphslam
from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.graph import Graph
from graphslam_frontends.clouds.consensus import global_guesses
from graphslam_frontends.clouds.icp import Match, align
from graphslam_frontends.clouds.key_frames import KeyFrames
from graphslam_frontends.clouds.motions import magnitudes
from graphslam_frontends.clouds.odometry import CLEARLY_BETTER, SUBMAP_FRAMES
from graphslam_frontends.clouds.surfaces import Surface

# Lengths are in reaches.
SHORTEST_LOOP, NEAR = 3.0, 0.6
SEARCH_STEP = 0.25  # from one search to the next
# The most that odometry is taken to be off: as a share of the way, and in radians for each reach.
DRIFT, TURN_DRIFT, LEAST_TURN_RAD = 0.1, 0.01, 0.3
LEAST_AGREEMENT = 0.55
LOOK_BINS = 16
LEAST_LIKENESS = 0.85


class LoopCloser:
    """Adds closures to the graph, and corrects the key frames' running estimate by them."""

    def __init__(self, graph: Graph, key_frames: KeyFrames) -> None:
        self._graph, self._keys = graph, key_frames
        self._looks: Floats = np.empty((0, LOOK_BINS**2))
        self._searched = 0

    def catch_up(self, *, last: bool = False) -> None:
        """Search from each new key frame that is far enough from the last search."""
        keys = self._keys
        for index in range(len(self._looks), len(keys)):
            self._looks = np.vstack([self._looks, _look(keys.points(index))])
            frame, before = keys.frames[index], keys.frames[self._searched]
            way = (frame.travelled_m - before.travelled_m) / frame.reach_m
            if way > SEARCH_STEP or frame.stretch > before.stretch:
                self._search(index)
        if last and self._searched < len(keys) - 1:
            self._search(len(keys) - 1)

    def _search(self, index: int) -> None:
        self._searched, keys = index, self._keys
        for earlier in dict.fromkeys(self._candidates(index)):
            if match := self._register(index, earlier):
                pose, frame = match.target_T_source, keys.frames[index]
                self._graph.add_relative_pose(earlier, index, pose, information=match.information)
                shift_m, turn_rad = self._surprise(index, earlier, pose)
                if shift_m + turn_rad * frame.reach_m > 2 * frame.voxel_m:
                    keys.poses = graphslam.optimize(self._graph, robust=True).poses.values
                return

    def _candidates(self, index: int) -> Iterator[int]:
        """Yield the nearest key frame, and the one that looks most alike of those within reach."""
        keys, reach_m = self._keys, self._keys.frames[index].reach_m
        ways_m = self._ways_m(index)
        distances_m = np.linalg.norm(keys.poses[:index, :3] - keys.poses[index, :3], axis=1)
        old = ways_m > SHORTEST_LOOP * reach_m
        old[max(0, index - SUBMAP_FRAMES) :] &= np.isinf(ways_m[-SUBMAP_FRAMES:])
        if (near := np.flatnonzero(old & (distances_m < NEAR * reach_m))).size:
            yield int(near[distances_m[near].argmin()])
        likeness = self._looks[:index] @ self._looks[index]
        likeness *= old & (distances_m < NEAR * reach_m + DRIFT * ways_m)
        if likeness.max() > LEAST_LIKENESS:
            yield int(likeness.argmax())

    def _register(self, index: int, earlier: int) -> Match | None:
        keys, frame = self._keys, self._keys.frames[index]
        points, way_m = keys.points(index), self._ways_m(index)[earlier]

        def plausible(pose: Floats) -> bool:
            shift_m, turn_rad = self._surprise(index, earlier, pose)
            most_turn_rad = LEAST_TURN_RAD + TURN_DRIFT * way_m / frame.reach_m
            return bool(shift_m < 6 * frame.voxel_m + DRIFT * way_m and turn_rad < most_turn_rad)

        guesses = global_guesses(points, keys.points(earlier), frame.voxel_m)
        guesses = [geometry.between(keys.poses[earlier], keys.poses[index]), *guesses]
        source = Surface.of(points, frame.voxel_m)
        target = keys.submap(earlier, range(earlier - 2, min(earlier + 3, index)))
        best, bar = None, LEAST_AGREEMENT
        for guess in filter(plausible, guesses):
            match = align(source, target, guess)
            if match.observed == 6 and match.agreement > bar and plausible(match.target_T_source):
                best, bar = match, match.agreement + CLEARLY_BETTER
        return best

    def _ways_m(self, index: int) -> Floats:
        """Return the way from each earlier key frame: infinite where the track was lost on it."""
        *earlier, frame = self._keys.frames[: index + 1]
        return np.array(
            [
                frame.travelled_m - f.travelled_m if f.stretch == frame.stretch else np.inf
                for f in earlier
            ]
        )

    def _surprise(self, index: int, earlier: int, pose: Floats) -> tuple[Floats, Floats]:
        """Return how far, and by what angle, earlier_T_robot is from the running estimate."""
        expected = geometry.between(self._keys.poses[earlier], self._keys.poses[index])
        return magnitudes(geometry.between(expected, pose))


def _look(points: Floats) -> Floats:
    """Return a unit vector that does not depend on how the sensor was turned.

    It counts the points by their range, and by their height over the plane that fits them best.
    """
    centred = points - points.mean(axis=0)
    up = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    ranges, heights = np.linalg.norm(points, axis=1), np.abs(points @ up)
    edges = np.linspace(0, np.median(ranges), LOOK_BINS + 1)
    counts = np.histogram2d(ranges, heights, [3 * edges, edges])[0].ravel()
    return np.sqrt(counts / max(counts.sum(), 1))
