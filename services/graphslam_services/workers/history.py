"""Which poses and landmarks have come, moved or gone since a watcher last heard."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ids, Ints
from graphslam.factors.graph import Graph
from graphslam.model.tables import Variables

MOVED = 1e-3  # metres or radians, in any coordinate: less is below any sensor's noise
REMEMBERED = 10_000  # estimates, or four minutes at the highest rate; older watchers get everything


class Difference(NamedTuple):
    poses: Ints
    """Rows of the newest estimate, as are `landmarks`."""
    landmarks: Ints
    removed_poses: list[tuple[str, int]]
    removed_landmarks: list[int]
    complete: bool
    """The watcher's state is not known, so all rows are listed, and no removals."""


class _Step(NamedTuple):
    """An estimate, and what it lacks of the one before."""

    serial: int
    revision: int
    removed_poses: dict[int, tuple[str, int]]
    removed_landmarks: list[int]


@dataclass(frozen=True)
class _Reported:
    """For each variable: the value last reported, and the serial of that estimate."""

    ids: Ids = field(default_factory=lambda: np.empty(0, np.uint64))
    values: Floats = field(default_factory=lambda: np.empty(0))
    serials: Ints = field(default_factory=lambda: np.empty(0, int))

    def after(self, table: Variables, serial: int) -> "_Reported":
        values, serials = table.values.copy(), np.full(len(table), serial)
        _, rows, old = np.intersect1d(table.ids, self.ids, assume_unique=True, return_indices=True)
        if len(rows):
            still = np.abs(values[rows] - self.values[old]).max(axis=1) <= MOVED
            values[rows[still]] = self.values[old[still]]
            serials[rows[still]] = self.serials[old[still]]
        return _Reported(table.ids, values, serials)

    def lacks(self, ids: list[int]) -> list[int]:
        return np.setdiff1d(np.array(ids, np.uint64), self.ids).tolist() if ids else []


class History:
    def __init__(self) -> None:
        self._steps: deque[_Step] = deque(maxlen=REMEMBERED)
        self._poses = self._landmarks = _Reported()
        self._robots: list[str] = []
        self._owners: Ints = np.empty(0, int)
        self._indices: Ids = np.empty(0, np.uint64)

    def note(self, serial: int, revision: int, graph: Graph) -> None:
        poses, landmarks = graph.poses, graph.landmarks
        gone = np.flatnonzero(~np.isin(self._poses.ids, poses.ids, assume_unique=True))
        names = {
            int(self._poses.ids[row]): (self._robots[self._owners[row]], int(self._indices[row]))
            for row in gone
        }
        lost = np.setdiff1d(self._landmarks.ids, landmarks.ids, assume_unique=True).tolist()
        self._steps.append(_Step(serial, revision, names, lost))
        self._poses = self._poses.after(poses, serial)
        self._landmarks = self._landmarks.after(landmarks, serial)
        self._robots, self._owners, self._indices = [*graph.robots], poses.robots, poses.indices

    def since(self, serial: int, revision: int) -> Difference:
        """The watcher has the estimate of that serial or, if it is 0, any of that revision."""
        unheard = self._unheard(serial, revision)
        heard = 0 if unheard is None else self._steps[-1 - len(unheard)].serial
        names = {i: name for step in unheard or () for i, name in step.removed_poses.items()}
        lost = [i for step in unheard or () for i in step.removed_landmarks]
        return Difference(
            np.flatnonzero(self._poses.serials > heard),
            np.flatnonzero(self._landmarks.serials > heard),
            [names[pose] for pose in self._poses.lacks([*names])],  # others have come back
            self._landmarks.lacks(lost),
            complete=unheard is None,
        )

    def _unheard(self, serial: int, revision: int) -> list[_Step] | None:
        """Return the steps after one that the watcher has surely heard of, newest first."""
        unheard: list[_Step] = []
        if not serial and revision > self._steps[-1].revision:  # as after a restore from a backup
            return None
        for step in reversed(self._steps):
            if step.serial == serial if serial else step.revision < revision:
                return unheard
            unheard.append(step)
        return None
