"""The watch stream, kept up across reconnects."""

import queue
from collections.abc import Generator

from graphslam.client.connection import Connection, Retries, ServiceError
from graphslam.v1.estimate_pb2 import MapUpdate
from graphslam.v1.maps_pb2 import WatchMapRequest


def watch(
    connection: Connection, request: WatchMapRequest, retries: Retries
) -> Generator[list[MapUpdate], None, None]:
    """Yield the messages of each update. The next is asked for only when the caller wants it."""
    while True:
        asks: queue.SimpleQueue[WatchMapRequest | None] = queue.SimpleQueue()
        asks.put(request)
        try:
            with connection.open("WatchMap", iter(asks.get, None)) as messages:
                pieces = []
                for message in messages:
                    pieces.append(message)
                    if not message.more:
                        retries.succeeded()
                        if request.HasField("since_revision"):
                            request.since_revision = pieces[0].estimate.revision
                            request.since_cursor = pieces[0].cursor
                        yield pieces
                        pieces = []
                        asks.put(WatchMapRequest())
        except ServiceError as error:
            retries.wait_after(error)
        finally:
            asks.put(None)
