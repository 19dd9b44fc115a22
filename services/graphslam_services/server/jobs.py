"""The RPCs on jobs, and the running of them. A job that a restart cut off is run again."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

from graphslam.model.errors import GraphslamError
from graphslam.v1 import jobs_pb2 as pb
from graphslam.wire import check_map_id
from graphslam.wire.encoding import MOST_BYTES
from graphslam_services import paging
from graphslam_services.jobs import work
from graphslam_services.jobs.cluster import open_cluster
from graphslam_services.refusals import Refusal, as_refusal, check_request_id, invalid
from graphslam_services.server.backend import Backend
from graphslam_services.server.gate import Caller
from graphslam_services.store import jobs as table
from graphslam_services.store.editor import Editor
from graphslam_services.store.reader import Reader
from graphslam_services.workers import tasks
from graphslam_services.workers.sessions import Session

T = TypeVar("T")

AT_ONCE = 2  # jobs, each in a process; more would take the cores from the running estimates
AT_ONCE_ON_CLUSTER = 32  # jobs, each of which holds its maps in this process's memory
MOST_SOURCES = 1000  # maps in a merge; a pose id has 12 bits for the map that it came from
POLL_S = 0.1  # between looks at a job; its watchers hear of a change at most this late

log = logging.getLogger("graphslam.server")


class Jobs:
    def __init__(self, backend: Backend, scheduler: str | None) -> None:
        self._backend, self._scheduler = backend, scheduler
        self._slots = asyncio.Semaphore(AT_ONCE_ON_CLUSTER if scheduler else AT_ONCE)
        self._running: dict[int, asyncio.Task[None]] = {}

    async def resume(self) -> None:
        for job_id in await self._backend.read(table.ids_after, 0, open_only=True):
            self._start(await self._backend.read(table.get, job_id))

    def close(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def SubmitJob(self, request: pb.SubmitJobRequest, caller: Caller) -> pb.Job:
        backend, asked = self._backend, request.job
        caller.scope.require(asked.map, write=True)
        job = pb.Job(map=asked.map)
        if asked.HasField("merge"):
            check_map_id(asked.map.removeprefix("maps/") if asked.map.startswith("maps/") else "")
            sources = asked.merge.sources
            if not 2 <= len(set(sources)) == len(sources) <= MOST_SOURCES:
                raise invalid(f"a merge takes 2 to {MOST_SOURCES} different sources")
            for source in sources:
                tasks.require_factors(await backend.find(source, caller))
            job.merge.CopyFrom(asked.merge)
        elif asked.HasField("optimize"):
            tasks.require_factors(await backend.find(asked.map, caller))
            job.optimize.CopyFrom(asked.optimize)
        else:
            raise invalid("set the job's `optimize` or `merge`")
        check_request_id(request.request_id)
        if job.ByteSize() > MOST_BYTES // 2:
            raise invalid("a job takes at most 1.5 MiB; send fewer links")

        async def submit() -> pb.Job:
            stored = await backend.edit(table.add, job, request.request_id, backend.limits.jobs)
            if stored is None:
                raise backend.limits.refusal("jobs")
            self._start(stored)
            return stored

        return _visible(await asyncio.shield(submit()), caller)

    async def GetJob(self, request: pb.JobRequest, caller: Caller) -> pb.Job:
        return _visible(await self._backend.read(table.get, request.id), caller)

    async def WatchJob(self, request: pb.JobRequest, caller: Caller) -> AsyncIterator[pb.Job]:
        last = None
        while last is None or last.state in table.OPEN:
            if (job := await self.GetJob(request, caller)) != last:
                yield (last := job)
            await asyncio.sleep(POLL_S * (job.state in table.OPEN))

    async def CancelJob(self, request: pb.JobRequest, caller: Caller) -> pb.Job:
        job = await self.GetJob(request, caller)
        caller.scope.require(job.map, write=True)
        if task := self._running.get(job.id):
            task.cancel()
        return await asyncio.shield(self._note(job, pb.STATE_CANCELLED))

    async def ListJobs(self, request: pb.ListJobsRequest, caller: Caller) -> pb.ListJobsResponse:
        scope, after = caller.scope, paging.parse(request.page_token, 0)[1]

        def readable(reader: Reader) -> Iterator[pb.Job]:
            jobs = (table.get(reader, job_id) for job_id in table.ids_after(reader, after))
            return (job for job in jobs if scope.allows(job.map))

        page, more = await self._backend.read(
            lambda r: paging.fill_page(readable(r), request.page_size)
        )
        return pb.ListJobsResponse(
            jobs=page, next_page_token=paging.token(0, page[-1].id) if more else ""
        )

    def _start(self, job: pb.Job) -> None:
        if job.state in table.OPEN and job.id not in self._running:
            self._running[job.id] = task = asyncio.create_task(self._run(job))
            task.add_done_callback(lambda _: self._running.pop(job.id))

    async def _run(self, job: pb.Job) -> None:
        try:
            async with self._slots:
                report = await (self._merge if job.HasField("merge") else self._optimize)(job)
            await self._note(job, pb.STATE_DONE, report=report)
        except Exception as error:
            foreseen = as_refusal(error) or isinstance(error, GraphslamError)
            log.warning("job_failed", exc_info=not foreseen, extra={"fields": {"job": job.id}})
            await self._note(job, pb.STATE_FAILED, str(as_refusal(error) or error)[:2000])

    async def _optimize(self, job: pb.Job) -> str:
        backend = self._backend
        await self._note(job, pb.STATE_RUNNING, "reading the map")
        row = await backend.read(Reader.find, job.map)
        entries = await backend.run(tasks.read_log, backend.folder, row)
        await self._note(job, pb.STATE_RUNNING, "solving", 0.1)
        checkpoint = await self._far(
            job, tasks.solve_log, row.dimension, entries, job.optimize.engine or "eif"
        )
        await backend.live.get(row).adopt(checkpoint)
        return ""

    async def _merge(self, job: pb.Job) -> str:
        backend, sources = self._backend, []
        for done, name in enumerate(job.merge.sources):
            await self._note(
                job, pb.STATE_RUNNING, f"reading {name}", 0.3 * done / len(job.merge.sources)
            )
            row = tasks.require_factors(await backend.read(Reader.find, name))
            sources.append(await backend.live.get(row).ask(Session.checkpoint))
        await self._note(job, pb.STATE_RUNNING, "merging", 0.3)
        upload, report = await self._far(
            job, work.merge, sources, job.merge.SerializeToString(), bool(self._scheduler)
        )
        await self._note(job, pb.STATE_RUNNING, "storing the map", 0.9)
        row = await backend.edit(
            Editor.create, job.map, upload.dimension, f"job/{job.id}", upload.log
        )
        backend.live.get(row)
        return report

    async def _far(self, job: pb.Job, task: Callable[..., T], *arguments: Any) -> T:
        """Run a task in a process of our own, or on the cluster if there is one."""
        if not self._scheduler:
            return await self._backend.run(task, *arguments)

        def tell(note: str) -> None:
            log.warning("job_waits", extra={"fields": {"job": job.id, "reason": note}})

        stack, stage = ExitStack(), await self._backend.read(table.get, job.id)
        try:
            opening = open_cluster(self._scheduler, tell)
            cluster = await asyncio.to_thread(stack.enter_context, opening)
            future, shown = await asyncio.to_thread(cluster.submit, task, *arguments), False
            while not future.done():
                if cluster.is_waiting != shown:
                    shown = not shown
                    message = "waiting for a Dask worker" if shown else stage.message
                    await self._note(job, pb.STATE_RUNNING, message, stage.progress)
                await asyncio.sleep(POLL_S)
            return future.result()
        finally:
            await asyncio.to_thread(stack.close)  # the scheduler drops the task with its client

    async def _note(
        self,
        job: pb.Job,
        state: "pb.State.ValueType",
        message: str = "",
        progress: float = 0,
        report: str = "",
    ) -> pb.Job:
        noted = pb.Job()
        noted.CopyFrom(job)
        noted.state, noted.message, noted.report = state, message, report
        noted.progress = 1 if state == pb.STATE_DONE else progress
        return await self._backend.edit(table.update, noted)


def _visible(job: pb.Job, caller: Caller) -> pb.Job:
    if not caller.scope.allows(job.map):
        raise Refusal("PERMISSION_DENIED", "OUT_OF_SCOPE", f"this token may not read job {job.id}")
    return job
