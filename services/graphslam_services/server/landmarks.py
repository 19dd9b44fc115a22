"""The RPCs that test, merge and split landmarks, and that marginalise."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any
from weakref import WeakValueDictionary

from graphslam.v1 import maps_pb2 as pb
from graphslam.v1.batch_pb2 import Change
from graphslam.v1.landmarks_pb2 import Decision
from graphslam.wire.encoding import MOST_BYTES
from graphslam_services.refusals import check_request_id, invalid
from graphslam_services.server.backend import Backend
from graphslam_services.server.gate import Caller
from graphslam_services.store.editor import Editor
from graphslam_services.store.reader import Reader
from graphslam_services.workers.sessions import Session
from graphslam_services.workers.snapshots import Snapshots


class LandmarkRequests:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._editing: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def TestCorrespondence(
        self, request: pb.TestCorrespondenceRequest, caller: Caller
    ) -> bytes:
        live = await self._backend.estimated(request.name, caller)
        return await live.ask(Session.correspondence, request)

    async def ListDecisions(self, request: pb.ListDecisionsRequest, caller: Caller) -> bytes:
        live = await self._backend.estimated(request.parent, caller)
        return await live.ask(Session.page, Snapshots.decisions, request)

    async def MergeLandmarks(self, request: pb.MergeLandmarksRequest, caller: Caller) -> Decision:
        return (await self._edit(request, caller)).decision

    async def SplitLandmark(self, request: pb.SplitLandmarkRequest, caller: Caller) -> Decision:
        return (await self._edit(request, caller)).decision

    async def UndoDecision(self, request: pb.UndoDecisionRequest, caller: Caller) -> Decision:
        return (await self._edit(request, caller)).decision

    async def Marginalize(self, request: pb.MarginalizeRequest, caller: Caller) -> pb.Map:
        await self._edit(request, caller)
        return await self._backend.describe(request.name)

    async def ReduceMap(self, request: pb.ReduceMapRequest, caller: Caller) -> AsyncIterator[bytes]:
        live = await self._backend.estimated(request.name, caller)
        for piece in await live.ask(Session.reduced, request):
            yield piece

    async def _edit(self, request: Any, caller: Caller) -> Change:
        """One at a time for each map, so that each is worked out with the one before in force."""
        live = await self._backend.estimated(request.name, caller, write=True)
        check_request_id(request.request_id)

        async def edit() -> Change:
            async with self._editing.setdefault(request.name, asyncio.Lock()):
                if done := await self._backend.read(Reader.made_by, live.row, request.request_id):
                    return done
                change = await live.ask(Session.entry, request)
                change.request_id = request.request_id
                if change.ByteSize() > MOST_BYTES:
                    raise invalid(f"the change takes over {MOST_BYTES:,} bytes; make it in parts")
                live.notify(await self._backend.edit(Editor.decide, live.row, change))
                return change

        return await asyncio.shield(edit())
