"""A pool of worker processes, so that no solve holds up the server, or takes it down."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from graphslam_services.refusals import Refusal

T = TypeVar("T")


class Workers:
    def __init__(self) -> None:
        self._pool = _new_pool()

    async def run(self, task: Callable[..., T], *arguments: Any) -> T:
        """Tasks change nothing, so one whose worker died is simply run again."""
        for _ in range(3):
            pool = self._pool
            try:
                return await asyncio.wrap_future(pool.submit(task, *arguments))
            except BrokenProcessPool:
                if pool is self._pool:
                    self._pool = _new_pool()
        message = "the solver's process keeps dying; check the server's memory. No data is lost"
        raise Refusal("RESOURCE_EXHAUSTED", "WORKER_DIED", message)

    def close(self) -> None:
        for worker in multiprocessing.active_children():
            worker.kill()
        self._pool.shutdown(cancel_futures=True)


def _new_pool() -> ProcessPoolExecutor:
    # gRPC does not survive a fork.
    return ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), _tie_to_server)


def _tie_to_server() -> None:
    """Leave Ctrl-C to the server, and end with it, even if it is killed."""

    def watch() -> None:
        if server := multiprocessing.parent_process():
            server.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
