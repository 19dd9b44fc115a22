"""Batches that wait for their acknowledgement, and the latest of those that have had it.

Batches have places, counted from 0, which never change. The acknowledged ones are kept for a
server that loses them, as one does that is restored from a backup.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from graphslam.client.connection import ServiceError

MOST_MEMORY_BYTES = 2**28  # of waiting batches: hours of scans, and within a small robot's memory
KEPT_BYTES = 2**22  # of acknowledged batches: about 30,000 steps of odometry. The last always stays


@dataclass
class Progress:
    """How far an outbox has got with its map."""

    first: int = 0
    """The place of the oldest batch that is kept."""
    acknowledged: int = 0
    """The place of the first batch that waits."""
    base: int = 0
    """The batch at place p has the sequence number `base` + p + 1."""
    unbound: int | None = 0
    """From this place on nothing has ever been sent, so it may take any numbers in any map of the
    name. None once the server has been asked."""
    map_uid: str = ""
    refusal: str = ""
    """What ended the last stream."""


class Outbox:
    """Hold `changed` during each call but `sync`."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.end = progress, progress.first
        self.changed = threading.Condition()
        self._batches: dict[int, bytes] = {}
        self._waiting_bytes = self._kept_bytes = 0

    def append(self, batches: Sequence[bytes]) -> None:
        """Take all or none."""
        size = self._waiting_bytes + sum(map(len, batches))
        if self._waiting_bytes and size > MOST_MEMORY_BYTES:
            raise ServiceError(
                f"{self._waiting_bytes:,} bytes already wait for the server, so these were not "
                "taken; flush first, or give the stream a spool",
                "RESOURCE_EXHAUSTED",
                "BACKLOG_FULL",
            )
        self._batches.update(enumerate(batches, self.end))
        self._waiting_bytes, self.end = size, self.end + len(batches)

    def get(self, place: int) -> bytes:
        return self._batches[place]

    def wait_from(self, place: int) -> None:
        """Count all before this place as acknowledged, and all from it on as waiting."""
        progress = self.progress
        low, high = sorted([progress.acknowledged, place])
        moved = sum(len(self._batches[passed]) for passed in range(low, high))
        moved *= 1 if place == high else -1
        self._waiting_bytes, self._kept_bytes = (
            self._waiting_bytes - moved,
            self._kept_bytes + moved,
        )
        progress.acknowledged = place
        while self._kept_bytes > KEPT_BYTES and progress.first < place - 1:
            self.forget_before(progress.first + 1)

    def forget_before(self, place: int) -> None:
        """Let go of acknowledged batches."""
        for old in range(self.progress.first, place):
            self._kept_bytes -= len(self._batches.pop(old))
        self.progress.first = place

    def save(self) -> None:
        """Make the progress last through a loss of power."""

    def sync(self) -> None:
        """Make what was appended last likewise. Other calls may run meanwhile."""

    def explain(self, error: ServiceError) -> ServiceError:
        """Return the refusal that ends a stream, with what becomes of the batches that wait."""
        return error

    def close(self) -> None:
        pass
