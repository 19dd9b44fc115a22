"""Loop closures: which earlier places to try. They also relocalise a robot that was lost."""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csgraph

import graphslam
from graphslam import geometry
from graphslam.arrays import Floats, Mask
from graphslam_frontends.clouds.icp import Registration, displacement_m
from graphslam_frontends.clouds.key_frames import KeyClouds
from graphslam_frontends.clouds.places import (
    EITHER_SIDE,
    LEAST_LIKENESS,
    NEAR_REACHES,
    CloudPlace,
    next_places,
    register_anywhere,
    register_near,
)
from graphslam_frontends.clouds.updates import GraphUpdates

SHORTEST_LOOP_REACHES = 3.0  # what is nearer along the path is in tracking's own submap, or nearly
# The most that tracking is taken to be off: as a share of the way, and in radians for each reach.
DRIFT, TURN_DRIFT = 0.1, 0.01
LEAST_DOUBT_VOXELS, LEAST_DOUBT_RAD = 6, 0.3  # the same after no way at all: what ICP can mend
SOLVE_BEYOND_VOXELS = 2  # a closure that is nearer to the estimate would not change the next search
# After tracking is lost, so many places each try so many others, at a fifth of a second a try.
EAGER_PLACES, TRIES_WHEN_LOST = 3, 8
# Otherwise a look-alike is tried if it is among this share of the most alike, of the last so many
# that closed no loop. A revisit stands out from those, and a uniform site costs few tries.
TRIED_SHARE, LAST_IN_VAIN = 0.3, 12


class LoopCloser:
    """Adds closures, and keeps a running estimate of the key frames' poses by them."""

    def __init__(self, updates: GraphUpdates, key_frames: KeyClouds) -> None:
        self._updates, self._keys = updates, key_frames
        self._poses: Floats = np.empty((0, 7))
        self._places: list[CloudPlace] = []
        self._closures: dict[int, tuple[int, int]] = {}  # by factor id
        self._rejected: set[int] = set()
        self._tried: dict[int, set[int]] = defaultdict(set)  # key frames, by each lost segment
        self._in_vain: deque[float] = deque(maxlen=LAST_IN_VAIN)
        self._done = 0  # key frames

    def catch_up(self, *, last: bool = False) -> None:
        """Search from each new place whose submap is whole."""
        frames = self._keys.frames
        for index in range(len(self._poses), len(frames)):
            pose = frames[index].tracked
            if index:
                step = geometry.between(frames[index - 1].tracked, pose)
                pose = geometry.compose(self._poses[-1], step)
            self._poses = np.vstack([self._poses, pose])
        ready = range(self._done, len(frames) - (0 if last else EITHER_SIDE))
        self._done += len(ready)
        for place in next_places(self._keys, ready, self._places[-1] if self._places else None):
            self._search(place)
            self._places.append(place)

    def untied(self, rejected: set[int]) -> list[int]:
        """Return the first key frame of each part that no closure ties to those before it."""
        self._rejected = rejected
        parts = csgraph.connected_components(self._links(), directed=False)[1]
        return sorted(np.unique(parts, return_index=True)[1].tolist())[1:]

    def _search(self, place: CloudPlace) -> None:
        for earlier, match in self._matches(place):
            if match:
                factor, pose = self._updates.new_id(), match.target_T_source
                self._closures[factor] = earlier, place.index
                self._updates.pending.add_relative_pose(
                    earlier, place.index, pose, information=match.information, ids=factor
                )
                surprise = geometry.between(self._expected(earlier, place.index), pose)
                frame = place.frame
                if displacement_m(surprise, frame.reach_m) > SOLVE_BEYOND_VOXELS * frame.voxel_m:
                    self._updates.flush()
                    result = graphslam.optimize(self._updates.whole, robust=True)
                    self._poses = result.poses.values
                    self._rejected = {rejection.id for rejection in result.rejected}
                return

    def _matches(self, place: CloudPlace) -> Iterator[tuple[int, Registration | None]]:
        """Try the nearest key frame from the estimate, then look-alikes from their features."""
        index, frame, old = place.index, place.frame, self._old(place)
        if not old.any():
            return
        ways_m = csgraph.dijkstra(self._links(), directed=False, indices=index)[:index]
        distances_m = np.linalg.norm(self._poses[:index, :3] - self._poses[index, :3], axis=1)

        def plausible(earlier: int, pose: Floats) -> bool:
            surprise = geometry.logarithm(geometry.between(self._expected(earlier, index), pose))
            shift_m, turn_rad = np.linalg.norm(surprise.reshape(2, 3), axis=1)
            return bool(
                shift_m < LEAST_DOUBT_VOXELS * frame.voxel_m + DRIFT * ways_m[earlier]
                and turn_rad < LEAST_DOUBT_RAD + TURN_DRIFT * ways_m[earlier] / frame.reach_m
            )

        def anywhere(earlier: int) -> tuple[int, Registration | None]:
            target = CloudPlace(self._keys, earlier)
            return earlier, register_anywhere(place, target, lambda pose: plausible(earlier, pose))

        untied = old & np.isinf(ways_m)
        in_segment = sum(other.frame.segment == frame.segment for other in self._places)
        eager = bool(untied.any()) and in_segment < EAGER_PLACES
        near = old & (distances_m < NEAR_REACHES * frame.reach_m)
        if near.any():
            nearest = int(np.where(near, distances_m, np.inf).argmin())
            target = CloudPlace(self._keys, nearest)
            match = register_near(place, target, self._expected(nearest, index))
            yield nearest, match if match and plausible(nearest, match.target_T_source) else None
        within = old & (distances_m < NEAR_REACHES * frame.reach_m + DRIFT * ways_m)
        others = [other for other in self._places if within[other.index]]
        likeness = {other.index: float(other.descriptor @ place.descriptor) for other in others}
        ranked = sorted(likeness, key=lambda earlier: -likeness[earlier])
        if eager:
            last_seen = int(np.flatnonzero(untied)[-1])
            tried = self._tried[frame.segment]
            fresh = [k for k in dict.fromkeys([last_seen, *ranked]) if k not in tried]
            tried.update(fresh[:TRIES_WHEN_LOST])
            yield from map(anywhere, dict.fromkeys(ranked[:1] + fresh[:TRIES_WHEN_LOST]))
        elif ranked:
            bar = np.quantile(self._in_vain, 1 - TRIED_SHARE) if self._in_vain else 0
            if likeness[ranked[0]] > max(bar, LEAST_LIKENESS):
                yield anywhere(ranked[0])
            self._in_vain.append(likeness[ranked[0]])

    def _old(self, place: CloudPlace) -> Mask:
        """Mark the earlier key frames that tracking does not already tie to a place."""
        frame, earlier = place.frame, self._keys.frames[: place.index]
        ways_m = frame.travelled_m - np.array([other.travelled_m for other in earlier])
        old = ways_m > SHORTEST_LOOP_REACHES * frame.reach_m
        old[-2 * EITHER_SIDE :] = False  # their submaps share key frames with its own
        return old | np.array([other.segment != frame.segment for other in earlier], bool)

    def _links(self) -> coo_array:
        """Return the way between tied key frames, along which drift builds up."""
        frames = self._keys.frames
        links = [
            (k - 1, k, frames[k].travelled_m - frames[k - 1].travelled_m)
            for k in range(1, len(frames))
            if frames[k].segment == frames[k - 1].segment
        ]
        links += [(*ends, 0.0) for f, ends in self._closures.items() if f not in self._rejected]
        starts, ends, ways_m = np.reshape(links, (-1, 3)).T
        places = starts.astype(np.int32), ends.astype(np.int32)
        return coo_array((ways_m + 1e-9, places), (len(frames),) * 2)  # a zero would be no link

    def _expected(self, earlier: int, index: int) -> Floats:
        return geometry.between(self._poses[earlier], self._poses[index])
