"""Batches that wait for their acknowledgement: in memory, or in a file that survives a reboot.

Batches have places, counted from 0. The batch at place p has the sequence number `base` + p + 1.
"""

import json
import os
import struct
import threading
import zlib
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from graphslam.client.connection import ServiceError
from graphslam.model.errors import FormatError, InputError, newer_format

MOST_MEMORY_BYTES = 2**28
SPOOL_VERSION = 1
TRIMMED_AT_BYTES = 2**20
_RECORD = struct.Struct("<II")  # the length of what follows, and its CRC-32
_HEADER_BYTES = 2048


class Outbox:
    def __init__(self) -> None:
        self.base: int | None = None
        """None until the server has said how far the robot's batches go."""
        self.first = self.end = 0
        self._batches: deque[bytes] = deque()
        self._size = 0

    def append(self, batches: Sequence[bytes]) -> None:
        """Take all or none."""
        size = self._size + sum(map(len, batches))
        if self._batches and size > MOST_MEMORY_BYTES:
            raise ServiceError(
                f"{self._size:,} bytes already wait for the server, so these were not taken; "
                "flush first, or give the stream a spool",
                "RESOURCE_EXHAUSTED",
                "BACKLOG_FULL",
            )
        self._batches += batches
        self._size, self.end = size, self.end + len(batches)

    def get(self, place: int) -> bytes:
        return self._batches[place - self.first]

    def release_first(self) -> None:
        self._size, self.first = self._size - len(self._batches.popleft()), self.first + 1

    def number_from(self, base: int) -> None:
        self.base = base

    def sync(self) -> None:
        """Make what was appended last through a loss of power. Other calls may run meanwhile."""

    def close(self) -> None:
        pass


class Spool(Outbox):
    """A padded line of JSON, and then records. A torn last record was never sent, and is cut off.

    Acknowledged records go when none waits. Until then a restart repeats them, which is harmless.
    """

    def __init__(self, path: Path, owner: dict[str, object]) -> None:
        import fcntl  # not on Windows, where the rest of the client works

        super().__init__()
        self._path, self._owner = path, owner
        self._starts: deque[int] = deque()
        self._size = _HEADER_BYTES
        try:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; name a file for the spool") from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(self._file).st_size:
                self._recover()
            if not self._starts:
                self.base = None
                self._write_header()
        except BaseException as error:
            os.close(self._file)
            if isinstance(error, BlockingIOError):
                raise InputError(f"another stream uses {path}; give each its own spool") from None
            raise
        self._dirty, self._syncing = True, threading.Lock()

    def append(self, batches: Sequence[bytes]) -> None:
        records = [_RECORD.pack(len(batch), zlib.crc32(batch)) + batch for batch in batches]
        try:
            data, done = b"".join(records), 0
            while done < len(data):
                done += os.pwrite(self._file, data[done:], self._size + done)
        except OSError as error:
            os.ftruncate(self._file, self._size)
            message = f"{self._path}: {error.strerror}, so these were not taken; free some space"
            raise ServiceError(message, "RESOURCE_EXHAUSTED", "BACKLOG_FULL") from None
        for record in records:
            self._starts.append(self._size)
            self._size += len(record)
        self.end, self._dirty = self.end + len(records), True

    def get(self, place: int) -> bytes:
        start = self._starts[place - self.first]
        length, _ = _RECORD.unpack(os.pread(self._file, _RECORD.size, start))
        return os.pread(self._file, length, start + _RECORD.size)

    def release_first(self) -> None:
        self._starts.popleft()
        self.first += 1
        if not self._starts and self._size > TRIMMED_AT_BYTES:
            self._trim()

    def number_from(self, base: int) -> None:
        self.base = base
        self._write_header()

    def sync(self) -> None:
        with self._syncing:
            if self._dirty:
                self._dirty = False
                os.fsync(self._file)

    def close(self) -> None:
        with self._syncing:
            self._dirty = False
            try:
                os.fsync(self._file) if self._starts else self._trim()
            finally:
                os.close(self._file)

    def _trim(self) -> None:
        """The records must be gone for good before the header numbers later ones."""
        os.ftruncate(self._file, _HEADER_BYTES)
        os.fsync(self._file)
        self._size = _HEADER_BYTES
        self._write_header()

    def _write_header(self) -> None:
        before = None if self.base is None else self.base + self.first
        fields = {"format": "graphslam spool", "version": SPOOL_VERSION, "before": before}
        line = json.dumps(fields | self._owner).ljust(_HEADER_BYTES - 1) + "\n"
        os.pwrite(self._file, line.encode(), 0)
        os.fsync(self._file)

    def _recover(self) -> None:
        path = self._path
        try:
            header = json.loads(os.pread(self._file, _HEADER_BYTES, 0))
            version, self.base = int(header["version"]), header["before"]
        except (ValueError, LookupError, TypeError):
            raise FormatError(f"{path}: this is no spool; name a new file") from None
        if version > SPOOL_VERSION:
            raise newer_format(path, version, SPOOL_VERSION)
        total = os.fstat(self._file).st_size
        if total > _HEADER_BYTES and any(header.get(k) != v for k, v in self._owner.items()):
            raise InputError(
                f"{path} holds batches of robot {header.get('robot')!r} for the "
                f"{header.get('dimension')}D map {header.get('map')!r}; open that stream, or name "
                "another spool"
            )
        while self._size + _RECORD.size <= total:
            length, crc = _RECORD.unpack(os.pread(self._file, _RECORD.size, self._size))
            end = self._size + _RECORD.size + length
            if not length or end > total:
                break
            if zlib.crc32(os.pread(self._file, length, end - length)) != crc:
                if os.pread(self._file, _RECORD.size, end).strip(b"\0"):
                    raise FormatError(
                        f"{path}: damaged at byte {self._size}; cut it there to send what is before"
                    )
                break
            self._starts.append(self._size)
            self._size = end
        os.ftruncate(self._file, self._size)
        self.end = len(self._starts)
