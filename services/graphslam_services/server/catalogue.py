"""The RPCs on maps as wholes: make, list, delete, import and export them."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from google.protobuf.empty_pb2 import Empty

from graphslam.v1 import maps_pb2 as pb
from graphslam.wire import check_map_id
from graphslam.wire.encoding import CHUNK_BYTES
from graphslam_services import paging
from graphslam_services.refusals import Refusal, check_request_id, invalid
from graphslam_services.server.backend import Backend
from graphslam_services.server.gate import Caller
from graphslam_services.store.editor import Editor
from graphslam_services.store.reader import Reader
from graphslam_services.workers import tasks
from graphslam_services.workers.sessions import Session


class Catalogue:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def CreateMap(self, request: pb.CreateMapRequest, caller: Caller) -> pb.Map:
        caller.scope.require_append(f"maps/{request.map_id}")
        name, dimension = _new_name(request), request.map.dimension
        if dimension not in (2, 3):
            raise invalid(f"map.dimension is {dimension}; it must be 2 or 3")
        await self._backend.edit(Editor.create, name, dimension, request.request_id)
        return await self._backend.describe(name)

    async def GetMap(self, request: pb.GetMapRequest, caller: Caller) -> pb.Map:
        caller.scope.require(request.name)
        return await self._backend.describe(request.name)

    async def ListMaps(self, request: pb.ListMapsRequest, caller: Caller) -> pb.ListMapsResponse:
        scope = caller.scope

        def readable(reader: Reader) -> Iterator[pb.Map]:
            for name in filter(scope.allows, reader.names_after(request.page_token)):
                with suppress(Refusal):  # deleted meanwhile
                    yield self._backend.with_live_estimate(*reader.describe(name))

        page, more = await self._backend.read(
            lambda reader: paging.fill_page(readable(reader), request.page_size)
        )
        return pb.ListMapsResponse(maps=page, next_page_token=page[-1].name if more else "")

    async def DeleteMap(self, request: pb.DeleteMapRequest, caller: Caller) -> Empty:
        caller.scope.require(request.name, write=True)

        async def delete() -> None:
            row = await self._backend.upkeep.delete(request.name)
            await self._backend.live.remove(row.id)
            await self._backend.upkeep.tidy()

        await asyncio.shield(delete())
        return Empty()

    async def ExportMap(
        self, request: pb.ExportMapRequest, caller: Caller
    ) -> AsyncIterator[pb.Chunk]:
        backend = self._backend
        row = tasks.require_factors(
            await backend.find(request.name, caller, write=request.optimize)
        )
        if request.optimize:
            checkpoint = await backend.optimize(row, "eif")
        else:
            checkpoint = await backend.live.get(row).ask(Session.checkpoint)
        with _scratch_file() as path:
            await backend.run(tasks.export, backend.folder, row, checkpoint, path)
            with path.open("rb") as source:
                while data := source.read(CHUNK_BYTES):
                    yield pb.Chunk(data=data, total_size=path.stat().st_size)

    async def ImportMap(
        self, requests: AsyncIterator[pb.ImportMapRequest], caller: Caller
    ) -> pb.Map:
        backend, first = self._backend, await anext(requests, pb.ImportMapRequest())
        caller.scope.require(f"maps/{first.map_id}", write=True)
        name = _new_name(first)
        with _scratch_file() as path:
            with path.open("wb") as target:
                target.write(first.data)
                async for request in requests:
                    backend.limits.check("map_bytes", target.tell() / tasks.MOST_EXPANSION)
                    target.write(request.data)
            upload = await backend.run(tasks.check_upload, path, backend.limits.map_bytes)
        content = upload.log, upload.checkpoint, upload.uid
        row = await backend.edit(Editor.create, name, upload.dimension, first.request_id, *content)
        if not upload.checkpoint:
            backend.live.get(row)
        return await backend.describe(name)


@contextmanager
def _scratch_file() -> Iterator[Path]:
    """Outside the data folder, so that maps can be exported from a disk that is full."""
    with tempfile.TemporaryDirectory(prefix="graphslam-") as folder:
        yield Path(folder) / "map.slam"


def _new_name(request: pb.CreateMapRequest | pb.ImportMapRequest) -> str:
    check_map_id(request.map_id)
    check_request_id(request.request_id)
    return f"maps/{request.map_id}"
