"""Where a robot's stream goes on, each time that it connects."""

import logging
from collections.abc import Callable

from graphslam.client.answers import MapInfo
from graphslam.client.connection import Connection, RequestError
from graphslam.client.outbox import Outbox
from graphslam.client.uplink import request_for
from graphslam.v1.batch_pb2 import Batch
from graphslam.v1.maps_pb2 import AddBatchRequest

log = logging.getLogger("graphslam.client")


class Resumption:
    """Compares an outbox with its map. `find_map` is told whether it may make the map."""

    def __init__(
        self,
        connection: Connection,
        name: str,
        robot: str,
        outbox: Outbox,
        find_map: Callable[[bool], MapInfo],
    ) -> None:
        self._connection, self._name, self._robot = connection, name, robot
        self._outbox, self._find_map = outbox, find_map
        self._gaps: set[range] = set()

    @property
    def missing_batches(self) -> int:
        return sum(map(len, [*self._gaps]))

    def __call__(self) -> None:
        outbox, progress = self._outbox, self._outbox.progress
        info, unbound = self._map(), progress.unbound
        stored = info.sequences.get(self._robot, 0)
        afresh = unbound is not None and (
            not self._is_our_map(info, stored) or stored > progress.base + unbound
        )
        if unbound is None:
            self._require_last_batch(stored)
        with outbox.changed:
            before = vars(progress).copy()
            if unbound is not None and afresh:
                outbox.wait_from(unbound)
                outbox.forget_before(unbound)
                progress.base = stored - unbound
            elif stored < progress.base + progress.acknowledged:
                outbox.wait_from(max(stored - progress.base, progress.first))
            progress.unbound, progress.map_uid = None, info.uid
            if vars(progress) != before:
                outbox.save()
        if (again := before["acknowledged"] - progress.acknowledged) > 0:
            log.warning(
                f"map {self._name!r} has lost batches of robot {self._robot!r}, as after a restore "
                f"from a backup; sending {again:,} again"
            )
        if gap := range(stored + 1, progress.base + progress.first + 1):
            self._report(gap)

    def _map(self) -> MapInfo:
        """What has been meant for one map goes to no other."""
        progress = self._outbox.progress
        bound = progress.unbound is None
        try:
            info = self._find_map(not bound)
        except RequestError as error:
            if error.reason == "NO_SUCH_MAP":
                message = f"there is no map {self._name!r} any more: it has been deleted"
                raise RequestError(message, error.code, error.reason) from None
            raise
        if bound and progress.map_uid not in ("", info.uid):
            message = f"map {self._name!r} has been deleted, and another has its name now"
            raise RequestError(message, "FAILED_PRECONDITION", "MAP_REPLACED")
        return info

    def _is_our_map(self, info: MapInfo, stored: int) -> bool:
        """For an outbox with nothing under way, which may start again if it is not."""
        progress = self._outbox.progress
        if progress.map_uid not in ("", info.uid):
            log.warning(f"map {self._name!r} is a new one; it gets nothing of the deleted one's")
            return False
        try:
            self._require_last_batch(stored)
        except RequestError as error:
            if error.reason != "CHANGED_REPEAT":
                raise
            log.warning(
                f"map {self._name!r} has lost batches of robot {self._robot!r}, and another sender "
                "has used their numbers since, so they cannot be sent again"
            )
            return False
        return True

    def _require_last_batch(self, stored: int) -> None:
        """Repeat the last batch that both sides should have, since a count proves no content."""
        progress = self._outbox.progress
        place = min(stored - progress.base, progress.acknowledged) - 1
        if place >= progress.first:
            with self._outbox.changed:
                request = request_for(self._outbox, f"maps/{self._name}", place)
            self._connection.once("AddBatch", request)

    def _report(self, gap: range) -> None:
        if gap not in self._gaps:
            self._gaps.add(gap)
            log.warning(
                f"map {self._name!r} has lost batches {gap[0]} to {gap[-1]} of robot "
                f"{self._robot!r}, which are no longer here to be sent again; its path has a gap"
            )
        batch = Batch(robot=self._robot, sequence=gap[-1], missing=len(gap))
        uid = self._outbox.progress.map_uid
        request = AddBatchRequest(parent=f"maps/{self._name}", batch=batch, map_uid=uid)
        self._connection.once("AddBatch", request)
