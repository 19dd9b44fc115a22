"""The text layer under every reader and writer."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from graphslam.arrays import Floats, Ids
from graphslam.errors import FormatError, GraphError

_FORTRAN = str.maketrans({"d": "e", "D": "e", ",": ".", "−": "-"})


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or a legacy code page, with any kind of line end."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror}; check the path") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        text = data.decode("utf-8-sig", "replace")  # other code pages differ in comments only
    if "\0" in text:
        raise FormatError(f"{path}: this is not plain text; unpack it, or save it as UTF-8")
    return re.sub("\r\n?", "\n", text) if "\r" in text else text


def parse_numbers(rows: Sequence[Sequence[str]], path: Path, lines: Sequence[int]) -> Floats:
    """Convert rows of equal length, or name the line of a field that is no finite number."""
    try:
        numbers = np.array(rows, dtype=float)
    except ValueError:
        numbers = np.array([[_number(field) for field in row] for row in rows])
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise FormatError(
            f"{path}:{lines[row]}: {rows[row][column][:40]!r} is not a finite number; "
            "correct or remove the line"
        )
    return numbers


def _number(field: str) -> float:
    try:
        return float(field.translate(_FORTRAN))
    except ValueError:
        return np.nan


def parse_ids(fields: Sequence[str], path: Path, lines: Sequence[int]) -> Ids:
    for field, line in zip(fields, lines, strict=True):
        if not (field.isdecimal() and len(field) <= 20 and int(field) < 2**64):
            raise FormatError(
                f"{path}:{line}: {field[:40]!r} is not an id; use an integer from 0 to 2^64-1"
            )
    return np.array([int(field) for field in fields], np.uint64)


@contextmanager
def blaming(path: Path, lines: Any) -> Iterator[None]:
    """Report a bad item of a table by the line that it came from."""
    try:
        yield
    except GraphError as error:
        where = path if error.item is None else f"{path}:{lines[error.item]}"
        raise FormatError(f"{where}: {error.reason}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name, and rename it when it is whole: a kill leaves the old file."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_lines(path: Path, lines: Sequence[str]) -> None:
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
