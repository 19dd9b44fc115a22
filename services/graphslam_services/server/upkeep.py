"""Looks after the store: tells whether it takes writes, and frees the space of deleted maps."""

import asyncio
import logging
import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from graphslam.wire.encoding import MOST_BYTES
from graphslam_services.store import space
from graphslam_services.store.editor import Editor
from graphslam_services.store.reader import MapRow
from graphslam_services.store.writer import Writer

T = TypeVar("T")

ROUND_S = 1.0  # between two looks at the writer; health is as late as this to recover
QUIET_S = 3.0  # after a failure, before a trial write: robots, which resend within 2 s, go first

log = logging.getLogger("graphslam.server")


class Upkeep:
    def __init__(self, folder: Path, writer: Writer, stall_s: float) -> None:
        self._folder, self._writer, self._stall_s = folder, writer, stall_s
        self._stalled_s, self._complaint = 0.0, ""
        self._untidy = True  # the server before this one may have ended amid a deletion
        self._tidying = asyncio.Lock()
        self._tasks = [asyncio.create_task(job()) for job in (self._watch, self._mend)]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def fault(self) -> str:
        """Return why the store takes no writes, or nothing."""
        if self._stalled_s >= self._stall_s:
            return f"a write has not moved for stall_s={self._stall_s}; check the disk"
        failure = self._writer.failure
        return f"the last write failed ({failure.error}); check the disk" if failure else ""

    async def delete(self, name: str) -> MapRow:
        """Delete a map. Its space is freed by `tidy`, or else soon."""
        try:
            return await self._maintain(partial(space.delete, name=name))
        finally:
            self._untidy = True

    async def tidy(self) -> None:
        async with self._tidying:
            self._untidy = False
            try:
                while await self._maintain(lambda database, _: space.reclaim(database)):
                    pass
                if not await self._maintain(lambda database, _: space.finish(database)):
                    self._untidy = True
            except (sqlite3.Error, OSError) as error:
                if str(error) != self._complaint:
                    log.warning("space_not_freed", extra={"fields": {"message": str(error)}})
                self._untidy, self._complaint = True, str(error)

    async def _watch(self) -> None:
        progress = None
        while True:
            await asyncio.sleep(ROUND_S)
            before, progress = progress, self._writer.progress()
            stalled = progress is not None and progress == before
            self._stalled_s = self._stalled_s + ROUND_S if stalled else 0.0

    async def _mend(self) -> None:
        """A server that is reported as unhealthy may get no more writes by which to recover."""
        while True:
            if self._untidy:
                await self.tidy()
            failure = self._writer.failure
            if failure and time.monotonic() - failure.time > QUIET_S:
                with suppress(sqlite3.Error, OSError):
                    await self._maintain(self._try_writing)
            await asyncio.sleep(ROUND_S)

    def _try_writing(self, database: sqlite3.Connection, _: Editor) -> None:
        if shutil.disk_usage(self._folder).free >= MOST_BYTES:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            database.execute(f"PRAGMA user_version = {version}")  # writes one page, unchanged
            self._writer.failure = None

    async def _maintain(self, task: Callable[[sqlite3.Connection, Editor], T]) -> T:
        return await asyncio.wrap_future(self._writer.maintain(task))
