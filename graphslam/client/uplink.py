"""The thread that empties an outbox into the server, exactly once, whatever the link does."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence

from graphslam.client.connection import Cancellation, Connection, Retries, ServiceError
from graphslam.client.outbox import Outbox
from graphslam.v1.batch_pb2 import Batch
from graphslam.v1.maps_pb2 import Acknowledgement, AddBatchRequest

Listener = Callable[[Acknowledgement | Exception], None]


class Uplink:
    """`last_stored` asks the server for the robot's last sequence number."""

    def __init__(
        self,
        connection: Connection,
        name: str,
        outbox: Outbox,
        last_stored: Callable[[], int],
        patience_s: float,
    ) -> None:
        self._connection, self._name, self._outbox = connection, name, outbox
        self._last_stored, self._retries = last_stored, Retries(patience_s, "STORE_FAILED")
        self._changed, self._stop = threading.Condition(), Cancellation()
        self._listeners: dict[int, Listener] = {}
        self._attempt, self._heard = 0, 0
        self.failure: Exception | None = None
        """What ended the uplink."""
        self.setback: ServiceError | None = None
        """What it is waiting out."""
        self._thread = threading.Thread(target=self._run, name="graphslam uplink", daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        return self._outbox.end - self._heard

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
            return self.backlog <= backlog

        with cancellation.ending(wake), self._changed:
            return self._changed.wait_for(drained, timeout_s)

    def close(self) -> None:
        self._stop.cancel()
        self._thread.join()

    def _run(self) -> None:
        Cancellation.current.set(self._stop)
        try:
            while True:
                try:
                    self._stream()
                except ServiceError as error:
                    self.setback = error
                    self._outbox.sync()
                    self._retries.wait_after(error)
        except Exception as error:
            with self._changed:
                self.failure, listeners, self._listeners = error, self._listeners, {}
                self._changed.notify_all()
            for listener in listeners.values():
                listener(error)
            self._outbox.close()

    def _stream(self) -> None:
        outbox = self._outbox
        if outbox.base is None:
            base = self._last_stored()
            with self._changed:
                outbox.number_from(base)
        try:
            with self._connection.open("StreamBatches", self._requests(self._attempt)) as answers:
                for acknowledgement in answers:
                    self._retries.succeeded()
                    with self._changed:
                        self.setback, listener = None, self._listeners.pop(outbox.first, None)
                        outbox.release_first()
                    if listener:
                        listener(acknowledgement)
                    with self._changed:
                        self._heard += 1
                        self._changed.notify_all()
        finally:
            with self._changed:
                self._attempt += 1
                self._changed.notify_all()

    def _requests(self, attempt: int) -> Iterator[AddBatchRequest]:
        """gRPC pulls these in a thread of its own, no faster than the server reads."""
        outbox = self._outbox
        for place in itertools.count(outbox.first):
            with self._changed:
                while self._attempt == attempt and place >= outbox.end:
                    self._changed.wait()
                if self._attempt != attempt:
                    return
                assert outbox.base is not None
                batch = Batch.FromString(outbox.get(place))
                batch.sequence = outbox.base + place + 1
            outbox.sync()  # or a reboot could give this number to another batch
            yield AddBatchRequest(parent=self._name, batch=batch)
