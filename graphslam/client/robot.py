"""A robot's end of the service: measurements out, corrections in, and no call that waits."""

import itertools
import math
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Self

import numpy as np

from graphslam.arrays import Ids
from graphslam.client.answers import Correction, to_correction
from graphslam.client.connection import Cancellation, Connection, Retries, ServiceError
from graphslam.client.uplink import Uplink
from graphslam.client.watching import watch
from graphslam.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.v1.maps_pb2 import Acknowledgement, WatchMapRequest
from graphslam.wire.encoding import encode_news
from graphslam.wire.timeline import Timeline


class RobotStream:
    """Made by `Client.stream`. Leaving its `with` block flushes it."""

    def __init__(
        self, connection: Connection, uplink: Uplink, name: str, robot: str, dimension: int
    ) -> None:
        self.correction: Correction | None = None
        """The newest that has arrived."""
        self._connection, self._uplink = connection, uplink
        self._robot, self._dimension, self._stop = robot, dimension, Cancellation()
        request = WatchMapRequest(name=name, robot=robot)
        self._watcher = threading.Thread(target=self._watch, args=[request], daemon=True)
        self._watcher.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        try:
            if error is None:
                self.flush(self._connection.patience_s)
        finally:
            self.close()

    @property
    def backlog(self) -> int:
        """The count of batches that the server has yet to acknowledge."""
        return self._uplink.backlog

    def send(self, news: Graph) -> Future[Ids]:
        """Queue a graph, and return at once. Its pose ids are the robot's indices.

        The future gets the map's ids of the factors, in the order of their ids in the graph, once
        all is on the server's disk.
        """
        if news.dimension != self._dimension:
            raise GraphError(f"a {news.dimension}D graph cannot join a {self._dimension}D map")
        return send(self._uplink, news, self._robot)

    def flush(self, timeout_s: float | None = None) -> None:
        """Wait until the server has everything."""
        if not self._uplink.drain(0, timeout_s):
            raise ServiceError(
                f"{self.backlog} batches are not acknowledged, and only a spool keeps them once "
                f"the stream is closed: {self._uplink.setback or 'the server is slow'}",
                "DEADLINE_EXCEEDED",
            )

    def close(self) -> None:
        """Stop at once. A spool keeps what is not acknowledged for the next stream."""
        self._stop.cancel()
        self._uplink.close()
        self._watcher.join()

    def _watch(self, request: WatchMapRequest) -> None:
        Cancellation.current.set(self._stop)
        retries = Retries(math.inf, "NO_SUCH_MAP")  # the uplink makes the map
        with suppress(ServiceError):  # and reports whatever else is wrong
            for (update,) in watch(self._connection, request, retries):
                for correction in update.corrections:
                    self.correction = to_correction(correction, update.estimate.revision)


def send(uplink: Uplink, graph: Graph, robot: str) -> Future[Ids]:
    if small := encode_news(graph, robot):
        parts = [small]
    else:
        line = Timeline(graph, robot)
        parts = [(line.batch(*cut), line.factor_ids(*cut).tolist()) for cut in line.cuts()]
    receipt, unheard = Future[Ids](), [ids for _, ids in reversed(parts)]
    stored: dict[int, int] = {}

    def hear(outcome: Acknowledgement | Exception) -> None:
        if not isinstance(outcome, Exception):
            stored.update(zip(unheard.pop(), itertools.count(outcome.first_factor_id)))
            if not unheard:
                receipt.set_result(np.array([stored[own] for own in sorted(stored)], np.uint64))
        elif not receipt.done():
            receipt.set_exception(outcome)

    receipt.set_running_or_notify_cancel()  # what is queued cannot be called back
    uplink.put([batch for batch, _ in parts], hear)
    return receipt
