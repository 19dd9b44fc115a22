"""The thread that empties an outbox into the server, exactly once, whatever the link does."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from graphslam.client.connection import Cancellation, Connection, Retries, ServiceError
from graphslam.client.outbox import Outbox
from graphslam.v1.batch_pb2 import RUN_START_DETECT, Batch
from graphslam.v1.maps_pb2 import Acknowledgement, AddBatchRequest

Listener = Callable[[Acknowledgement | Exception], None]

log = logging.getLogger("graphslam.client")


def request_for(outbox: Outbox, name: str, place: int) -> AddBatchRequest:
    progress, batch = outbox.progress, Batch.FromString(outbox.get(place))
    batch.sequence = progress.base + place + 1
    return AddBatchRequest(parent=name, batch=batch, map_uid=progress.map_uid)


class Uplink:
    """`resume` is called before each attempt, and may move the outbox back."""

    def __init__(
        self,
        connection: Connection,
        name: str,
        outbox: Outbox,
        retries: Retries,
        resume: Callable[[], None] = lambda: None,
    ) -> None:
        self._connection, self._name, self._outbox = connection, name, outbox
        self._resume, self._retries = resume, retries
        self._changed, self._stop = outbox.changed, Cancellation()
        self._listeners: dict[int, Listener] = {}
        self._under_way: dict[int, int] = {}  # by place: the id of a run that is to be detected
        self._announced_run = 0
        self._attempt, self._heard, self._singly_until = 0, outbox.progress.acknowledged, 0
        self._unreadable: Exception | None = None
        # The map may have lost what an earlier stream delivered, so `drain` awaits one attempt.
        self._untried = outbox.progress.first < outbox.progress.acknowledged
        self.failure: Exception | None = None
        """What ended the uplink."""
        self.setback: ServiceError | None = None
        """What it is waiting out."""
        self._thread = threading.Thread(target=self._run, name="graphslam uplink", daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        return self._outbox.end - min(self._heard, self._outbox.progress.acknowledged)

    def put(self, batches: Sequence[Batch], listener: Listener | None = None) -> None:
        """The listener hears, in our thread, of each acknowledgement or of the failure."""
        data = [batch.SerializeToString() for batch in batches]
        with self._changed:
            if self.failure:
                raise self.failure
            self._outbox.append(data)
            if listener:
                places = range(self._outbox.end - len(data), self._outbox.end)
                self._listeners |= dict.fromkeys(places, listener)
            self._changed.notify_all()

    def drain(self, backlog: int = 0, timeout_s: float | None = None) -> bool:
        """Wait until at most so many batches are unacknowledged, and return whether they are."""
        cancellation = Cancellation.here()

        def wake() -> None:
            with self._changed:
                self._changed.notify_all()

        def drained() -> bool:
            cancellation.pause()
            if self.failure and self.backlog > backlog:
                raise self.failure
            return self.backlog <= backlog and not self._untried

        endless = timeout_s is None or timeout_s > threading.TIMEOUT_MAX
        with cancellation.ending(wake), self._changed:
            self._changed.wait_for(drained, None if endless else timeout_s)
            return self.backlog <= backlog

    def close(self) -> None:
        self._stop.cancel()
        self._thread.join()

    def _run(self) -> None:
        Cancellation.current.set(self._stop)
        try:
            while True:
                try:
                    self._stop.pause()
                    self._resume()
                    self._stream()
                except ServiceError as error:
                    with self._changed:
                        self.setback, self._untried = error, False
                        self._changed.notify_all()
                    self._outbox.sync()
                    if not self._needs_confirming(error):
                        self._retries.wait_after(error)
        except Exception as error:
            self._end(error)

    def _needs_confirming(self, error: ServiceError) -> bool:
        """Go on with one batch at a time after a refusal, and return whether it was the first.

        A refusal can overtake acknowledgements, and would then be blamed on batches that are
        stored. And a map that stays frozen is not sent a whole backlog at each attempt.
        """
        waiting = self._outbox.progress.acknowledged
        if error.reason in ("", "BY_CALLER", "BUSY") or waiting < self._singly_until:
            return False
        final = not self._retries.may_outlast(error)
        self._singly_until = 1 + max([waiting, *self._under_way] if final else [waiting])
        return final

    def _end(self, error: Exception) -> None:
        with self._changed:
            if isinstance(error, ServiceError) and error.reason != "BY_CALLER":
                error = self._outbox.explain(error)
            with suppress(OSError):  # what is sent has been synced, and the first error says more
                self._outbox.close()
            self.failure, listeners, self._listeners = error, self._listeners, {}
            self._untried = False
            self._changed.notify_all()
        for listener in listeners.values():
            listener(error)

    def _stream(self) -> None:
        with self._changed:
            self._heard, self._under_way = self._outbox.progress.acknowledged, {}
            requests, self._untried = self._requests(self._attempt, self._heard), False
            self._changed.notify_all()
        try:
            with self._connection.open("StreamBatches", requests) as answers:
                for acknowledgement in answers:
                    self._retries.succeeded()
                    self._hear(acknowledgement)
        finally:
            with self._changed:
                self._attempt += 1
                self._changed.notify_all()
        if self._unreadable:
            raise self._unreadable

    def _hear(self, acknowledgement: Acknowledgement) -> None:
        place = self._heard
        with self._changed:
            run_id = self._under_way.pop(place)
            self._outbox.wait_from(place + 1)
            self.setback, listener = None, self._listeners.pop(place, None)
        if acknowledgement.index_offset and run_id not in (0, self._announced_run):
            self._announced_run = run_id
            log.warning(
                f"robot {acknowledgement.robot!r} seems to count from the start again, so "
                f"{self._name} takes this for a new run, and adds {acknowledgement.index_offset:,} "
                "to its indices; open the stream with new_run=True or False to say which it is"
            )
        if listener:
            listener(acknowledgement)
        with self._changed:
            self._heard += 1
            self._changed.notify_all()

    def _requests(self, attempt: int, start: int) -> Iterator[AddBatchRequest]:
        """gRPC pulls these in a thread of its own, no faster than the server reads."""
        outbox = self._outbox
        try:
            for place in itertools.count(start):
                with self._changed:
                    while self._attempt == attempt and not self._is_due(place):
                        self._changed.wait()
                    if self._attempt != attempt:
                        return
                    request = request_for(outbox, self._name, place)
                    run = request.batch.run
                    self._under_way[place] = run.id if run.start == RUN_START_DETECT else 0
                outbox.sync()  # or a reboot could give this number to another batch
                yield request
        except Exception as error:  # gRPC would pass it off as a broken link
            self._unreadable = error

    def _is_due(self, place: int) -> bool:
        held_back = self._heard < min(place, self._singly_until)
        return place < self._outbox.end and not held_back
