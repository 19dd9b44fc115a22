"""Whole estimates of one map as messages: in pages, or as what has changed."""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphslam.arrays import Floats, Ids, Ints
from graphslam.model.tables import Landmarks, Poses, Variables
from graphslam.result import Result
from graphslam.v1 import batch_pb2
from graphslam.v1 import maps_pb2 as pb
from graphslam.v1.estimate_pb2 import MapUpdate
from graphslam.wire.decisions import from_decision
from graphslam.wire.encoding import flat
from graphslam_services import paging

MOVED = 1e-3  # in any coordinate, since it was last reported
MOST_REJECTIONS = 2000  # in a page; each names up to two robots
MOST_DECISIONS = 100  # each lists its sightings
PINNED = 4  # estimates that are kept for those who are still paging through them


@dataclass(frozen=True)
class _Marks:
    """For each variable: the value last reported, and the serial and revision of that."""

    ids: Ids
    values: Floats
    times: Ints

    def after(self, table: Variables, serial: int, revision: int) -> "_Marks":
        values, times = table.values.copy(), np.tile([serial, revision], (len(table), 1))
        _, rows, old = np.intersect1d(table.ids, self.ids, assume_unique=True, return_indices=True)
        if len(rows):
            still = np.abs(values[rows] - self.values[old]).max(axis=1) <= MOVED
            values[rows[still]], times[rows[still]] = (
                self.values[old[still]],
                self.times[old[still]],
            )
        return _Marks(table.ids, values, times)

    def since(self, serial: int, revision: int) -> Ints:
        return np.flatnonzero((self.times[:, 0] > serial) & (self.times[:, 1] >= revision))


class Snapshots:
    def __init__(self) -> None:
        self._serial = 0
        self._newest: tuple[int, Result]
        self._pinned: dict[int, tuple[int, Result]] = {}
        self._poses = self._landmarks = _Marks(
            np.empty(0, np.uint64), np.empty(0), np.empty(0, int)
        )

    def note(self, serial: int, revision: int, result: Result) -> None:
        if serial != self._serial:
            self._serial, self._newest = serial, (revision, result)
            self._poses = self._poses.after(result.poses, serial, revision)
            self._landmarks = self._landmarks.after(result.landmarks, serial, revision)

    def changes(self, serial: int, revision: int) -> list[bytes]:
        """Return MapUpdates with what changed after that serial, and at or after that revision."""
        revision, result = min(revision, self._newest[0]), self._newest[1]
        poses, landmarks = (
            marks.since(serial, revision) for marks in (self._poses, self._landmarks)
        )
        size, count = paging.MOST_ROWS, max(len(poses), len(landmarks), 1)
        return [
            MapUpdate(
                robots=result.graph.robots,
                poses=_poses(result.poses.take(poses[start : start + size])),
                landmarks=_landmarks(result.landmarks.take(landmarks[start : start + size])),
                more=start + size < count,
            ).SerializeToString()
            for start in range(0, count, size)
        ]

    def decisions(self, request: pb.ListDecisionsRequest) -> pb.ListDecisionsResponse:
        revision, result, rows, token = self._page(
            request, lambda r: r.graph.decisions, MOST_DECISIONS
        )
        found = map(from_decision, result.graph.decisions[rows])
        return pb.ListDecisionsResponse(revision=revision, decisions=found, next_page_token=token)

    def poses(self, request: pb.ListPosesRequest) -> pb.ListPosesResponse:
        revision, result, rows, token = self._page(request, lambda r: r.poses)
        poses = result.poses.take(np.lexsort((result.poses.indices, result.poses.robots))[rows])
        return pb.ListPosesResponse(
            revision=revision,
            robots=result.graph.robots,
            poses=_poses(poses),
            covariances=flat(result.pose_covariances(poses.ids))
            if request.with_covariances
            else [],
            next_page_token=token,
        )

    def landmarks(self, request: pb.ListLandmarksRequest) -> pb.ListLandmarksResponse:
        revision, result, rows, token = self._page(request, lambda r: r.landmarks)
        landmarks, wanted = result.landmarks.take(rows), request.with_covariances
        return pb.ListLandmarksResponse(
            revision=revision,
            landmarks=_landmarks(landmarks),
            covariances=flat(result.landmark_covariances(landmarks.ids)) if wanted else [],
            next_page_token=token,
        )

    def rejections(self, request: pb.ListRejectionsRequest) -> pb.ListRejectionsResponse:
        revision, result, rows, token = self._page(request, lambda r: r.rejected, MOST_REJECTIONS)
        found = [
            pb.Rejection(factor_id=r.id, chi2=r.chi2, reason=r.reason)
            for r in result.rejected[rows]
        ]
        return pb.ListRejectionsResponse(revision=revision, rejections=found, next_page_token=token)

    def _page(
        self, request: Any, table: Callable[[Result], Sized], most: int = paging.MOST_ROWS
    ) -> tuple[int, Result, slice, str]:
        """Return an estimate with its revision, the rows asked for, and the next token."""
        serial, start = paging.parse(request.page_token, self._serial)
        if request.page_token and serial not in self._pinned:
            raise paging.expired()
        revision, result = self._pinned.get(serial) or self._newest
        end, token = start + min(paging.page_size(request.page_size), most), ""
        if end < len(table(result)):
            token = paging.token(serial, end)
            self._pinned[serial] = self._pinned.pop(serial, (revision, result))
            if len(self._pinned) > PINNED:
                del self._pinned[next(iter(self._pinned))]
        return revision, result, slice(start, end), token


def _poses(poses: Poses) -> batch_pb2.Poses:
    return batch_pb2.Poses(
        keys=batch_pb2.PoseKeys(indices=flat(poses.indices), robots=flat(poses.robots)),
        values=flat(poses.values),
        stamps=flat(poses.stamps),
        fixed=flat(poses.fixed),
    )


def _landmarks(landmarks: Landmarks) -> batch_pb2.Landmarks:
    return batch_pb2.Landmarks(
        ids=flat(landmarks.ids), values=flat(landmarks.values), fixed=flat(landmarks.fixed)
    )
