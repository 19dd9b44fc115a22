"""Send a whole recording, or the rest of one that was sent in part."""

import time
from collections.abc import Callable
from contextlib import closing

from graphslam.client.connection import Cancellation, Connection, RequestError, Retries
from graphslam.client.outbox import Outbox, Progress
from graphslam.client.uplink import Uplink
from graphslam.v1.maps_pb2 import ListChangesRequest
from graphslam.wire.encoding import MOST_ITEMS, item_count
from graphslam.wire.timeline import Timeline

BATCHES_PER_S = 20  # at a given rate: smooth to a viewer, and cheap for the server
IN_FLIGHT = 8  # batches: enough to keep the disk busy, and at most 24 MiB


def replay(
    connection: Connection,
    name: str,
    timeline: Timeline,
    robot: str,
    rate: float | None,
    progress: Callable[[int], None],
) -> int:
    """Return the count of batches sent."""
    start, stored, uid = _already_stored(connection, name, timeline, robot)
    began, skipped = time.monotonic(), timeline.poses_before(start)
    cuts = list(timeline.cuts(start, max(1, int(rate / BATCHES_PER_S)) if rate else MOST_ITEMS))
    with closing(uplink_after(connection, name, stored, uid)) as uplink:
        for cut in cuts:
            uplink.drain(IN_FLIGHT)
            uplink.put([timeline.batch(*cut)])
            poses = timeline.poses_before(cut[1])
            if rate:
                Cancellation.here().pause(began + (poses - skipped) / rate - time.monotonic())
            progress(poses)
        uplink.drain()
    return len(cuts)


def uplink_after(connection: Connection, name: str, stored: int, map_uid: str) -> Uplink:
    """For a caller who waits, and knows how many batches of the robot the map has."""
    outbox = Outbox(Progress(base=stored, unbound=None, map_uid=map_uid))
    retries = Retries(connection.patience_s, "STORE_FAILED")
    return Uplink(connection, f"maps/{name}", outbox, retries)


def _already_stored(
    connection: Connection, name: str, timeline: Timeline, robot: str
) -> tuple[int, int, str]:
    """Return how far into the timeline the robot's batches go, their count, and the map's uid."""
    start = count = 0
    for page in connection.pages("ListChanges", ListChangesRequest(parent=f"maps/{name}")):
        for batch in (change.batch for change in page.changes if change.batch.robot == robot):
            end, count = start + item_count(batch), batch.sequence
            batch.ClearField("run")
            if timeline.batch(start, end, count).SerializeToString() != batch.SerializeToString():
                message = (
                    f"map {name!r} has other data from robot {robot!r}; use another robot or map"
                )
                raise RequestError(message, "ALREADY_EXISTS")
            start = end
    return start, count, page.map_uid
