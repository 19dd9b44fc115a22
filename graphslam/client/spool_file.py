"""A spool's bytes: two copies of a header, and then a record for each batch.

A header is a padded line of JSON with a checksum. The first copy counts unless it is damaged. A
record states its place, and the header how many are on the disk, so damage shows as places that are
missing. Format 1 had one header, and records without places.
"""

import json
import mmap
import os
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from graphslam.client.outbox import Progress
from graphslam.model.errors import FormatError, newer_format
from graphslam.v1.batch_pb2 import Batch

VERSION = 2
HEADER_BYTES = 4096  # of each copy, so that no disk has both in one sector
RECORDS_START = 2 * HEADER_BYTES
_SECTOR_BYTES = 512  # the least that a disk writes whole
_MARK = b"\xf5SP\x8a"  # by which the next record is found after damage
_RECORD = struct.Struct("<4sIQI")  # the mark, the CRC-32 of all that follows, place, and length
_CHECKED_FROM = 8  # bytes into a record: after its mark and its CRC-32
_FIRST_RECORD, _FIRST_HEADER_BYTES = struct.Struct("<II"), 2048  # format 1: length and CRC-32

Owner = dict[str, Any]
"""The map's name, the robot's, and the dimension."""


class Span(NamedTuple):
    """Where a record starts, where its batch starts, and where both end."""

    start: int
    body: int
    end: int


@dataclass
class SpoolContents:
    version: int
    owner: Owner
    progress: Progress
    spans: dict[int, Span]
    """Of the sound records, by place."""
    end: int
    """The place that follows the last batch, sound or not."""
    torn_bytes: int
    """At the file's end: what a crash left of a write that was never finished."""

    @property
    def waiting(self) -> range:
        return range(self.progress.acknowledged, self.end)

    @property
    def damaged(self) -> list[int]:
        """The places of waiting batches that cannot be read."""
        return [place for place in self.waiting if place not in self.spans]


def header(owner: Owner, progress: Progress, synced: int) -> bytes:
    """`synced` is the place up to which records are known to be on the disk."""
    # Release 0.1.0 looks for "before", and only then says that the format is too new for it.
    fields = {"format": "graphslam spool", "version": VERSION, "before": None, **owner}
    fields |= {"synced": synced, "progress": vars(progress)}
    line = json.dumps(fields | {"crc32": _checksum(fields)}, ensure_ascii=False).encode()
    return line.ljust(HEADER_BYTES - 1) + b"\n"


def record(place: int, batch: bytes) -> bytes:
    checked = _RECORD.pack(_MARK, 0, place, len(batch))[_CHECKED_FROM:] + batch
    return _MARK + struct.pack("<I", zlib.crc32(checked)) + checked


def batch_of(data: bytes, place: int) -> bytes | None:
    """Return the batch in the bytes of a record, or None if they are damaged."""
    batch = data[_RECORD.size :]
    return batch if record(place, batch) == data else None


def read(descriptor: int, path: Path) -> SpoolContents:
    """Find all that is sound. This changes nothing."""
    fields = _read_header(os.pread(descriptor, RECORDS_START, 0), path)
    owner = {key: fields[key] for key in ("map", "robot", "dimension")}
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as data:
        if fields["version"] == 1:
            before, synced = fields["before"], 0
            progress = Progress(base=before or 0, unbound=0 if before is None else None)
            opening = Batch(robot=owner["robot"]).SerializeToString()
            spans, rest = _scan(
                data, _FIRST_HEADER_BYTES, _first_format, opening, _FIRST_RECORD.size
            )
            torn = _is_torn(data, rest, _first_format(data, rest, 0)[1].end)
        else:
            progress, synced = Progress(**fields["progress"]), fields["synced"]
            spans, rest = _scan(data, RECORDS_START, _this_format, _MARK, 0)
            torn = _is_torn(data, rest, _this_format(data, rest, 0)[1].end)
        torn_bytes = max(len(data) - rest, 0) * torn
    end = max(max(spans, default=progress.first - 1) + 1 + (not torn), synced)
    end = max(end, progress.acknowledged)
    if lost := [p for p in range(progress.first, progress.acknowledged) if p not in spans]:
        progress.first = lost[-1] + 1  # the server has these, so they only cannot be sent again
    return SpoolContents(fields["version"], owner, progress, spans, end, torn_bytes)


def _checksum(fields: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields).encode())


def _read_header(data: bytes, path: Path) -> dict[str, Any]:
    for line in data[:HEADER_BYTES], data[HEADER_BYTES:], data[:_FIRST_HEADER_BYTES]:
        try:
            fields = json.loads(line)
            version, crc = fields["version"], fields.pop("crc32", None)
            if crc not in (None, _checksum(fields)):
                continue
            if version > VERSION:
                raise newer_format(path, version, VERSION)
            named = isinstance(fields["robot"], str) and {"map", "dimension"} <= set(fields)
            numbered = isinstance(fields["before"], int | None)
            if named and numbered and version == (1 if crc is None else VERSION):
                return fields
        except FormatError:
            raise
        except (ValueError, LookupError, TypeError):
            continue
    raise FormatError(f"{path}: this is no spool, or its header is destroyed; name a new file")


_Parser = Callable[[Any, int, int], tuple[int | None, Span]]


def _this_format(data: Any, start: int, _: int) -> tuple[int | None, Span]:
    """Return a record's place, or None if it is not sound, and the span that it claims."""
    body = start + _RECORD.size
    mark, crc, place, length = _RECORD.unpack(data[start:body].ljust(_RECORD.size, b"\0"))
    span = Span(start, body, body + length)
    whole = mark == _MARK and span.end <= len(data)
    sound = whole and zlib.crc32(data[start + _CHECKED_FROM : span.end]) == crc
    return place if sound else None, span


def _first_format(data: Any, start: int, place: int) -> tuple[int | None, Span]:
    body = start + _FIRST_RECORD.size
    length, crc = _FIRST_RECORD.unpack(data[start:body].ljust(_FIRST_RECORD.size, b"\0"))
    span = Span(start, body, body + length)
    sound = length and span.end <= len(data) and zlib.crc32(data[body : span.end]) == crc
    return place if sound else None, span


def _scan(
    data: Any, start: int, parse: _Parser, mark: bytes, mark_at: int
) -> tuple[dict[int, Span], int]:
    """Return the sound records, and where the last ends. Each has `mark` so many bytes in.

    Where records state no place, a damaged stretch is taken for one batch.
    """
    spans, rest, following = dict[int, Span](), start, 0
    while 0 <= start < len(data):
        place, span = parse(data, start, following + (start > rest))
        if place is None:
            start = data.find(mark, start + mark_at + 1) - mark_at
        else:
            spans[place], following = span, place + 1
            start = rest = span.end
    return spans, rest


def _is_torn(data: Any, start: int, claimed_end: int) -> bool:
    """Whether the file ends as a crash leaves it: within a record, or in sectors never written."""
    last_sector = (claimed_end - 1) // _SECTOR_BYTES * _SECTOR_BYTES
    return claimed_end > len(data) or not data[max(start, last_sector) :].strip(b"\0")
