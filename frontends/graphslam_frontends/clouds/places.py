"""Place recognition: which submaps look alike, and how one lies in another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphslam.arrays import Floats
from graphslam_frontends.clouds.consensus import features, global_guesses
from graphslam_frontends.clouds.icp import Registration, align, align_best, differ
from graphslam_frontends.clouds.key_frames import KeyCloud, KeyClouds
from graphslam_frontends.clouds.surfaces import Surface

EITHER_SIDE = 5  # key frames in a place's submap, so that it looks alike from both directions
SPACING_REACHES = 0.4  # from one place to the next, so that their submaps overlap by half
NEAR_REACHES = 0.6  # two places that are nearer share most of their view
# Of the planes that face the worst direction. True revisits reach 0.7, and look-alikes 0.5.
LEAST_FIT = 0.6
UNIQUE_BY = 0.1  # the share by which a fit must beat another, which is about its noise
LEAST_LIKENESS = 0.9  # the cosine between two descriptors; revisits have 0.92 or more
# A descriptor's bins grow geometrically, so that they serve a room and a street alike.
RANGE_EDGES_M, HEIGHT_EDGES_M = np.geomspace(0.5, 100, 20), np.geomspace(0.2, 30, 12)


@dataclass(frozen=True, eq=False)
class CloudPlace:
    """A key frame with those round it."""

    keys: KeyClouds
    index: int

    @property
    def frame(self) -> KeyCloud:
        return self.keys.frames[self.index]

    def cloud(self) -> Surface:
        return Surface(self.keys.points(self.index), self.frame.voxel_m)

    def submap(self) -> Surface:
        return self.keys.submap(self.index, self.keys.members(self.index, EITHER_SIDE, EITHER_SIDE))

    @cached_property
    def descriptor(self) -> Floats:
        """A unit vector that does not depend on how the sensor was turned.

        It counts the points by their range, and by their height over the plane that fits them best.
        """
        points = self.submap().points
        centred = points - points.mean(axis=0)
        up = np.linalg.eigh(centred.T @ centred)[1][:, 0]
        ranges, heights = np.linalg.norm(points, axis=1), np.abs(points @ up)
        shape = len(RANGE_EDGES_M) + 1, len(HEIGHT_EDGES_M) + 1
        bins = np.searchsorted(RANGE_EDGES_M, ranges), np.searchsorted(HEIGHT_EDGES_M, heights)
        counts = np.bincount(np.ravel_multi_index(bins, shape), minlength=shape[0] * shape[1])
        return np.sqrt(counts / counts.sum())


def next_places(keys: KeyClouds, indices: range, last: CloudPlace | None) -> Iterator[CloudPlace]:
    """Yield evenly spaced places, with one at each end of each segment."""
    for index in indices:
        frame = keys.frames[index]
        if (
            last is None
            or len(keys.members(index, 1, 1)) < 3
            or frame.travelled_m - last.frame.travelled_m > SPACING_REACHES * frame.reach_m
        ):
            yield (last := CloudPlace(keys, index))


def register_near(source: CloudPlace, target: CloudPlace, guess: Floats) -> Registration | None:
    """Return target_T_source, if ICP finds it from the guess."""
    match = align(source.cloud(), target.submap(), guess)
    return match if _fits(match) else None


def register_anywhere(
    source: CloudPlace,
    target: CloudPlace,
    plausible: Callable[[Floats], bool] = lambda _: True,
) -> Registration | None:
    """Return target_T_source from features, unless another pose fits about as well."""
    own, submap, cloud = source.submap(), target.submap(), source.cloud()
    voxel_m = max(own.voxel_m, submap.voxel_m)
    guesses = global_guesses(features(own.points, voxel_m), features(submap.points, voxel_m))
    matches = align_best(cloud, submap, filter(plausible, guesses))
    matches = [match for match in matches if _fits(match) and plausible(match.target_T_source)]
    if not matches:
        return None
    best = max(matches, key=lambda match: match.shares[0])
    rivals = [match for match in matches if match.shares[0] > best.shares[0] - UNIQUE_BY]
    ambiguous = any(differ(cloud, best.target_T_source, m.target_T_source) for m in rivals)
    return None if ambiguous else best


def _fits(match: Registration) -> bool:
    return match.observed == 6 and bool(match.shares[0] > LEAST_FIT)
