"""The RPC by which robots localise in a frozen map. It never touches the store's writer."""

import asyncio
import itertools
from collections.abc import AsyncIterator
from contextlib import suppress

from graphslam.v1.estimate_pb2 import TRACKING_STATE_TRACKING, Correction
from graphslam.v1.localization_pb2 import LocalizeRequest
from graphslam_services.server.backend import Backend
from graphslam_services.server.gate import Caller
from graphslam_services.server.live import LiveMap
from graphslam_services.store.reader import no_such_map
from graphslam_services.workers import localizers
from graphslam_services.workers.sessions import Session


class Localization:
    def __init__(self, backend: Backend) -> None:
        self._backend, self._numbers = backend, itertools.count()
        self._endings: set[asyncio.Task[None]] = set()

    async def Localize(
        self, requests: AsyncIterator[LocalizeRequest], caller: Caller
    ) -> AsyncIterator[Correction]:
        """Each request takes the last fix to the worker, so that a new worker can go on from it."""
        request: LocalizeRequest | None = await anext(requests, LocalizeRequest())
        assert request is not None
        name, setup, stream = request.name, request.setup, next(self._numbers)
        live = await self._backend.estimated(name, caller)
        live.watchers += 1
        asking = None
        try:
            while request is not None:
                caller.scope.require(name)
                if live.closed:
                    raise no_such_map(name)
                request.setup.CopyFrom(setup)
                asking = asyncio.create_task(live.ask(Session.localize, stream, request))
                correction = await asyncio.shield(asking)
                fixed = correction.state == TRACKING_STATE_TRACKING
                setup.start[:] = []
                setup.map_from_odom[:] = correction.map_from_odom if fixed else []
                yield correction
                request = await anext(requests, None)
        finally:
            live.watchers -= 1
            self._endings.add(ending := asyncio.create_task(_end(live, stream, asking)))
            ending.add_done_callback(self._endings.discard)


async def _end(live: LiveMap, stream: int, asking: "asyncio.Task[Correction] | None") -> None:
    """Free the filter, but only after any call that could still make it."""
    if asking:
        with suppress(Exception):
            await asking
        await live.release(localizers.drop, stream)
