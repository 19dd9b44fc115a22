"""The server's end of a worker process. No solve can hold up the server, or take it down."""

import asyncio
import itertools
import logging
import os
import pickle
import socket
import struct
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from graphslam_services.refusals import Refusal

T = TypeVar("T")

HEADER = struct.Struct("<Q")
ATTEMPTS = 3

log = logging.getLogger("graphslam.server")


class WorkerDied(Refusal):
    def __init__(self) -> None:
        message = "the solver's process keeps dying; check the server's memory. No data is lost"
        super().__init__("RESOURCE_EXHAUSTED", "WORKER_DIED", message)


def framed(content: object) -> bytes:
    data = pickle.dumps(content, pickle.HIGHEST_PROTOCOL)
    return HEADER.pack(len(data)) + data


class Worker:
    """A fresh interpreter, as gRPC does not survive a fork. Calls may overlap."""

    def __init__(self, role: str) -> None:
        ours, theirs = socket.socketpair()
        level = logging.getLevelName(log.getEffectiveLevel())
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-Pm", __package__, str(theirs.fileno()), level, role],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
                process_group=0,  # Ctrl-C is the server's business
            )
        self.alive = True
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._connected = asyncio.ensure_future(asyncio.open_connection(sock=ours))
        self._listener = asyncio.create_task(self._listen())

    async def call(self, task: Callable[..., T], *arguments: Any) -> T:
        _, calls = await asyncio.shield(self._connected)
        if not self.alive:
            raise WorkerDied
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        calls.write(framed((number, task, arguments)))
        try:
            return await self._waiting[number]
        finally:
            del self._waiting[number]

    def kill(self) -> None:
        self.alive = False
        self._process.kill()

    async def _listen(self) -> None:
        answers, calls = await self._connected
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                (size,) = HEADER.unpack(await answers.readexactly(HEADER.size))
                number, outcome, refusal = pickle.loads(await answers.readexactly(size))
                if (future := self._waiting.get(number)) and not future.done():
                    future.set_exception(refusal) if refusal else future.set_result(outcome)
        if self.alive:
            log.warning("worker_died", extra={"fields": {"pid": self._process.pid}})
        self.kill()
        calls.close()
        for future in self._waiting.values():
            if not future.done():
                future.set_exception(WorkerDied())
        await asyncio.to_thread(self._process.wait)


class Solvers:
    """Runs each long task in a process of its own, so that cancelling it can end it at once."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(max(2, os.cpu_count() or 1))
        self._spare: Worker | None = None

    async def run(self, task: Callable[..., T], *arguments: Any) -> T:
        """Tasks change nothing, so one whose worker died is simply run again."""
        async with self._slots:
            for _ in range(ATTEMPTS):
                worker, self._spare = self._spare or Worker("solver"), None
                try:
                    with suppress(WorkerDied):
                        return await worker.call(task, *arguments)
                except asyncio.CancelledError:
                    worker.kill()
                    raise
                finally:
                    if worker.alive:
                        self.release()
                        self._spare = worker
        raise WorkerDied

    def release(self) -> None:
        """End the process that is kept warm."""
        if self._spare:
            self._spare.kill()
        self._spare = None
