"""An outbox in a file, which outlives its robot's crash or reboot."""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from graphslam.client import outbox, spool_file
from graphslam.client.connection import ServiceError
from graphslam.client.outbox import Outbox, Progress
from graphslam.client.spool_file import HEADER_BYTES, RECORDS_START, Owner, SpoolContents
from graphslam.formats.text import replacing
from graphslam.model.errors import FormatError, InputError
from graphslam.v1.batch_pb2 import Batch

NOTED_CHARACTERS = 200  # of a refusal, so that a header always has room for it

log = logging.getLogger("graphslam.client")


class Spool(Outbox):
    """A file that is damaged, or that holds another's batches, is refused and left as it is."""

    def __init__(self, path: Path, owner: Owner) -> None:
        super().__init__(Progress())
        self._path, self._owner = path, owner
        self._starts: list[int] = [RECORDS_START]  # of the records from `first` on, and the next
        self._syncing, self._closed = threading.Lock(), False
        self._file = open_locked(path, os.O_CREAT)
        try:
            if not (os.fstat(self._file).st_size and self._recover()):
                self._start_empty()
            os.fsync(self._file)
            self._synced = self.end
            self.save()
        except BaseException:
            os.close(self._file)
            raise

    def append(self, batches: Sequence[bytes]) -> None:
        records = [spool_file.record(*entry) for entry in enumerate(batches, self.end)]
        try:
            self._write(b"".join(records), self._starts[-1])
        except OSError as error:
            os.ftruncate(self._file, self._starts[-1])
            message = f"{self._path}: {error.strerror}, so these were not taken; free some space"
            raise ServiceError(message, "RESOURCE_EXHAUSTED", "BACKLOG_FULL") from None
        for record in records:
            self._starts.append(self._starts[-1] + len(record))
        self.end += len(records)

    def get(self, place: int) -> bytes:
        start, end = self._span(place)
        batch = spool_file.batch_of(os.pread(self._file, end - start, start), place)
        if batch is None:
            raise _damaged(self._path, [place])
        return batch

    def wait_from(self, place: int) -> None:
        self.progress.acknowledged = place
        if place == self.end:
            if len(self._starts) > 1 and self._starts[-2] - RECORDS_START > 2 * outbox.KEPT_BYTES:
                self._trim()
            self._write_header()

    def forget_before(self, place: int) -> None:
        del self._starts[: place - self.progress.first]
        self.progress.first = place

    def save(self) -> None:
        for start in (HEADER_BYTES, 0):  # a loss of power can tear one of them only
            self._write_header(start)
            os.fsync(self._file)

    def sync(self) -> None:
        end = self.end
        with self._syncing:
            if self._closed or end <= self._synced:
                return
            os.fsync(self._file)
            self._synced = end
        with self.changed:
            if not self._closed:
                self._write_header()

    def explain(self, error: ServiceError) -> ServiceError:
        self.progress.refusal = str(error)[:NOTED_CHARACTERS]
        if not (waiting := self.end - self.progress.acknowledged):
            return error
        message = (
            f"{error}. The spool keeps {waiting:,} batches, from its batch "
            f"{self.progress.acknowledged + 1} on; `graphslam spool {self._path}` lists them, "
            "exports them and sets them aside"
        )
        return type(error)(message, error.code, error.reason)

    def close(self) -> None:
        with self._syncing:
            self._closed = True
        try:
            os.fsync(self._file)
            self._synced = self.end
            self.save()
        finally:
            os.close(self._file)

    def _span(self, place: int) -> tuple[int, int]:
        row = place - self.progress.first
        return self._starts[row], self._starts[row + 1]

    def _write(self, data: bytes, start: int) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._file, data[done:], start + done)

    def _write_header(self, start: int = 0) -> None:
        self._write(spool_file.header(self._owner, self.progress, self._synced), start)

    def _start_empty(self) -> None:
        os.ftruncate(self._file, 0)
        self._write(2 * spool_file.header(self._owner, self.progress, 0), 0)
        _sync_folder(self._path)

    def _trim(self) -> None:
        """Move the latest batches to the front. All are acknowledged, so a crash loses none."""
        size = self._starts[-1]
        oldest = min(size - outbox.KEPT_BYTES, self._starts[-2])
        kept = [start for start in self._starts if start >= oldest]
        records = os.pread(self._file, size - kept[0], kept[0])
        self.forget_before(self.end)
        self.save()
        os.ftruncate(self._file, RECORDS_START)
        self._write(records, RECORDS_START)
        self._starts = [RECORDS_START + start - kept[0] for start in kept]
        self.progress.first = self.end - (len(kept) - 1)

    def _recover(self) -> bool:
        """Return whether the file holds anything of this owner's."""
        path, found = self._path, spool_file.read(self._file, self._path)
        if found.damaged:
            raise _damaged(path, found.damaged)
        read = reader(self._file, found)
        has_data = any(not Batch.FromString(read(place)).missing for place in found.waiting)
        if found.owner != self._owner and has_data:
            raise InputError(
                f"{path} holds batches of robot {found.owner['robot']!r} for the "
                f"{found.owner['dimension']}D map {found.owner['map']!r}; open that stream, or "
                "name another spool"
            )
        if found.torn_bytes:
            log.warning(
                f"{path} ends in {found.torn_bytes:,} bytes of a write that a crash cut short; "
                "what was sent last before that crash may be lost"
            )
        if found.owner != self._owner or not (has_data or found.version == spool_file.VERSION):
            return False
        places = range(found.progress.first, found.end)
        spans = [found.spans[place] for place in places]
        in_a_row = all(a.end == b.start for a, b in pairwise(spans))
        if found.version < spool_file.VERSION or not in_a_row:
            former, self._file = self._file, rewrite(path, found, map(read, places))
            os.close(former)
            return self._recover()
        self.progress, self.end = found.progress, found.end
        self._starts = [*(span.start for span in spans), spans[-1].end if spans else RECORDS_START]
        os.ftruncate(self._file, self._starts[-1])
        self.progress.refusal = ""
        if self.progress.unbound is None and not has_data:
            self.progress.unbound = self.end
        return True


def open_locked(path: Path, flags: int = 0) -> int:
    """Open a spool for one writer. The lock ends when the descriptor is closed."""
    import fcntl  # not on Windows, where the rest of the client works

    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | flags, 0o600)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; name a file for the spool") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with suppress(FileNotFoundError):  # it may have been replaced before we had the lock
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor
        except BlockingIOError:
            os.close(descriptor)
            message = f"another stream uses {path}; close it, or give each stream its own spool"
            raise InputError(message) from None
        os.close(descriptor)


def reader(descriptor: int, found: SpoolContents) -> Callable[[int], bytes]:
    """Return a function that gives the batch at a sound place."""

    def read(place: int) -> bytes:
        _, body, end = found.spans[place]
        return os.pread(descriptor, end - body, body)

    return read


def rewrite(path: Path, found: SpoolContents, batches: Iterable[bytes]) -> int:
    """Replace a spool by one with these batches from its first place on. Return it, locked."""
    former = path.stat()
    with replacing(path.resolve()) as temporary:
        descriptor = open_locked(temporary, os.O_CREAT)
        os.fchmod(descriptor, former.st_mode)
        with suppress(PermissionError):  # it matters when root mends a robot's spool, and root may
            os.fchown(descriptor, former.st_uid, former.st_gid)
        with open(descriptor, "wb", closefd=False) as target:
            target.write(2 * spool_file.header(found.owner, found.progress, found.end))
            target.writelines(
                spool_file.record(*e) for e in enumerate(batches, found.progress.first)
            )
    _sync_folder(path)
    return descriptor


def _sync_folder(path: Path) -> None:
    """Or a loss of power could take a new file's name, and with it all that the file holds."""
    with suppress(OSError):  # not every file system can
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _damaged(path: Path, places: Sequence[int]) -> FormatError:
    return FormatError(
        f"{path} is damaged, first at its batch {places[0] + 1}, and has been left as it is; run "
        f"`graphslam spool {path} --set-aside damaged` to have the rest delivered"
    )
