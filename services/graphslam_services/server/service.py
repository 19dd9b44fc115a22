"""The RPCs of MapService."""

import asyncio
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from google.protobuf.empty_pb2 import Empty

from graphslam.v1 import batch_pb2
from graphslam.v1 import maps_pb2 as pb
from graphslam.wire.decoding import decode
from graphslam.wire.encoding import flat
from graphslam_services.server import paging, tasks
from graphslam_services.server.statuses import invalid, rpc
from graphslam_services.server.workers import Workers
from graphslam_services.store.columns import unpack
from graphslam_services.store.maps import MapRow, Store

T = TypeVar("T")

MOST_JOINT_VARIABLES = 100
CACHED_ESTIMATES = 4


class MapService:
    def __init__(self, folder: Path) -> None:
        self._folder, self._store, self._workers = folder, Store(folder), Workers()
        self._store_thread = ThreadPoolExecutor(1)
        self._solving: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._load = lru_cache(CACHED_ESTIMATES)(self._read_estimate)

    def close(self) -> None:
        self._workers.close()
        self._store_thread.shutdown()
        self._store.close()

    @rpc
    async def CreateMap(self, request: pb.CreateMapRequest) -> pb.Map:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,128}", request.map_id):
            raise invalid(
                "a map's name must be 1 to 128 letters, digits, dots, dashes or underscores"
            )
        if request.map.dimension not in (2, 3):
            raise invalid(f"map.dimension is {request.map.dimension}; it must be 2 or 3")
        return await self._ask(self._store.create, f"maps/{request.map_id}", request.map.dimension)

    @rpc
    async def GetMap(self, request: pb.GetMapRequest) -> pb.Map:
        return await self._ask(self._store.describe, request.name)

    @rpc
    async def ListMaps(self, request: pb.ListMapsRequest) -> pb.ListMapsResponse:
        maps = await self._ask(self._store.maps_after, request.page_token)
        page, more = await self._ask(paging.fill_page, maps, request.page_size)
        return pb.ListMapsResponse(maps=page, next_page_token=page[-1].name if more else "")

    @rpc
    async def DeleteMap(self, request: pb.DeleteMapRequest) -> Empty:
        await self._ask(self._store.delete, request.name)
        return Empty()

    @rpc
    async def AddBatch(self, request: pb.AddBatchRequest) -> pb.Acknowledgement:
        row, batch = await self._ask(self._store.find, request.parent), request.batch
        for robot in (batch.robot, *batch.other_robots):
            if not (1 <= len(robot) <= 128 and robot.isprintable()):
                raise invalid(
                    f"robot {robot[:128]!r} must be named by 1 to 128 printable characters"
                )
        if batch.ByteSize() > paging.MOST_BYTES:
            raise invalid(f"the batch has over {paging.MOST_BYTES:,} bytes; split it")
        await asyncio.to_thread(decode, row.dimension, [batch])
        return await self._ask(self._store.append, row, batch)

    @rpc
    async def ListBatches(self, request: pb.ListBatchesRequest) -> pb.ListBatchesResponse:
        row = await self._ask(self._store.find, request.parent)
        start = paging.offset_of(request.page_token, row.id)
        batches = self._store.batches(row, start)
        page, more = await self._ask(paging.fill_page, batches, request.page_size)
        token = paging.token(row.id, start + len(page)) if more else ""
        return pb.ListBatchesResponse(batches=page, next_page_token=token)

    @rpc
    async def OptimizeMap(self, request: pb.OptimizeMapRequest) -> pb.Estimate:
        # One solve of a map at a time, so that an older estimate never replaces a newer one.
        async with self._solving.setdefault(request.name, asyncio.Lock()):
            row, engine = await self._ask(self._store.find, request.name), request.engine or "eif"
            message, columns = await self._workers.run(tasks.solve, self._folder, row, engine)
            estimate = pb.Estimate.FromString(message)
            await self._ask(self._store.save_estimate, row, estimate, columns)
            return estimate

    @rpc
    async def ListPoses(self, request: pb.ListPosesRequest) -> pb.ListPosesResponse:
        revision, columns, rows, token = await self._page(request, "poses")
        keys = batch_pb2.PoseKeys(
            indices=flat(columns["indices"][rows]), robots=flat(columns["robots"][rows])
        )
        return pb.ListPosesResponse(
            revision=revision,
            robots=flat(columns["robot_names"]),
            poses=batch_pb2.Poses(
                keys=keys,
                values=flat(columns["poses"][rows]),
                stamps=flat(columns["stamps"][rows]),
                fixed=flat(columns["fixed_poses"][rows]),
            ),
            initial_values=flat(columns["initial_poses"][rows]),
            covariances=flat(columns["pose_covariances"][rows]) if request.with_covariances else [],
            next_page_token=token,
        )

    @rpc
    async def ListLandmarks(self, request: pb.ListLandmarksRequest) -> pb.ListLandmarksResponse:
        revision, columns, rows, token = await self._page(request, "landmarks")
        wanted = request.with_covariances
        return pb.ListLandmarksResponse(
            revision=revision,
            landmarks=batch_pb2.Landmarks(
                ids=flat(columns["landmark_ids"][rows]),
                values=flat(columns["landmarks"][rows]),
                fixed=flat(columns["fixed_landmarks"][rows]),
            ),
            initial_values=flat(columns["initial_landmarks"][rows]),
            covariances=flat(columns["landmark_covariances"][rows]) if wanted else [],
            next_page_token=token,
        )

    @rpc
    async def GetJointCovariance(self, request: pb.GetJointCovarianceRequest) -> pb.JointCovariance:
        if len(request.poses.indices) + len(request.landmarks) > MOST_JOINT_VARIABLES:
            raise invalid(
                f"ask for the joint covariance of at most {MOST_JOINT_VARIABLES} variables"
            )
        row, estimate_id = await self._find_estimate(request.name)
        arguments = self._folder, row, estimate_id, request.SerializeToString()
        return pb.JointCovariance.FromString(
            await self._workers.run(tasks.joint_covariance, *arguments)
        )

    async def _ask(self, query: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self._store_thread.submit(query, *arguments))

    async def _find_estimate(self, name: str) -> tuple[MapRow, int]:
        row = await self._ask(self._store.find, name)
        return row, await self._ask(self._store.estimate_id, row)

    def _read_estimate(self, estimate_id: int) -> tuple[int, dict[str, Any]]:
        estimate, data = self._store.estimate(estimate_id)
        return estimate.revision, unpack(data)

    async def _page(
        self, request: pb.ListPosesRequest | pb.ListLandmarksRequest, table: str
    ) -> tuple[int, dict[str, Any], slice, str]:
        """Return the estimate's revision and columns, the rows asked for, and the next token."""
        row, estimate_id = await self._find_estimate(request.parent)
        start = paging.offset_of(request.page_token, estimate_id)
        revision, columns = await self._ask(self._load, estimate_id)
        if request.with_covariances and "pose_covariances" not in columns:
            columns.update(await self._workers.run(tasks.marginals, self._folder, row, estimate_id))
        end = start + paging.page_size(request.page_size)
        token = paging.token(estimate_id, end) if end < len(columns[table]) else ""
        return revision, columns, slice(start, end), token
