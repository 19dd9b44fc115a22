"""PLY, PCD and .bin files. Open3D's own readers pad a cut-off file, and crash on a damaged one."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats
from graphslam.formats.text import replacing
from graphslam.model.errors import FormatError

_MOST_HEADER_LINES = 10_000  # a file with more has lost the end of its header
# To tell the width of a row: the fewest floats, and the least chi2 (chance gives about 5).
_LEAST_NUMBERS, _LEAST_EVIDENCE = 300, 50
_MERGED_COMMENT = b"comment A map merged by graphslam"
_PLY_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_PLY_TYPES = {
    name: np.dtype(code)
    for old, code in [
        *[("char", "int8"), ("uchar", "uint8"), ("short", "int16"), ("ushort", "uint16")],
        *[("int", "int32"), ("uint", "uint32"), ("float", "float32"), ("double", "float64")],
    ]
    for name in (old, code)
} | {code: np.dtype(code) for code in ("int64", "uint64")}


class Contents(NamedTuple):
    points: Floats
    """Rows of (x, y, z), which need not be finite."""
    cut_off: bool


class _Column(NamedTuple):
    name: str
    type: np.dtype
    repeats: int = 1


def read_cloud(path: Path) -> Contents:
    """A file that is cut off gives the points before the cut."""
    try:
        source = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror}; check the path") from None
    try:
        with np.errstate(all="ignore"):
            return READERS[path.suffix.lower()](source, path)
    except EOFError:
        return Contents(np.empty((0, 3)), cut_off=True)
    except FormatError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise FormatError(
            f"{path}: this is no sound {path.suffix} file ({str(error)[:80]}); "
            "export it again, or take it out of the folder"
        ) from None


def write_merged(points: Floats, path: Path) -> None:
    lines = [b"ply", b"format binary_little_endian 1.0", _MERGED_COMMENT]
    lines += [b"element vertex %d" % len(points)]
    lines += [b"property float " + axis for axis in (b"x", b"y", b"z")]
    with replacing(path) as temporary, temporary.open("wb") as target:
        target.write(b"\n".join([*lines, b"end_header\n"]))
        points.astype("<f4").tofile(target)


def is_merged(path: Path) -> bool:
    """Whether `write_merged` made the file."""
    with path.open("rb") as source:
        return _MERGED_COMMENT in source.read(100)


def _floats(source: io.BytesIO, path: Path) -> Contents:
    """Rows of 32-bit floats with no header: KITTI has four in a row, and nuScenes five."""
    data = source.read()
    width = _row_width(np.frombuffer(data, "<f4", len(data) // 4), path)
    fields = [_Column(name, np.dtype("f4")) for name in ["x", "y", "z", *[""] * (width - 3)]]
    return _binary(data, fields, -(-len(data) // (4 * width)), "<")


def _row_width(numbers: Floats, path: Path) -> int:
    """Return the floats in a row.

    With a wrong width, each column holds the same mixture of fields. With the right one, the
    columns differ in the mean and the spread of their ranks, as in an analysis of variance.
    """
    usual = 5 if path.name.lower().endswith(".pcd.bin") else 4
    sample = np.nan_to_num(numbers[: len(numbers) // 60 * 60].astype(float))  # whole for 3 to 6
    if len(sample) < _LEAST_NUMBERS:
        return usual
    ranks = np.searchsorted(np.sort(sample[:: len(sample) // 6000 + 1]), sample).astype(float)
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1)
    explained = {}
    for width in usual, *range(3, 7):
        rows = ranks.reshape(-1, width)
        explained[width] = rows.mean(axis=0).var() + rows.std(axis=0).var()
    best = max(explained.values())
    if best * len(sample) < _LEAST_EVIDENCE:
        return usual
    return next(width for width, share in explained.items() if share > 0.9 * best)


def _ply(source: io.BytesIO, path: Path) -> Contents:
    header = _header(source, ("ply",), "end_header")
    order = _PLY_ORDERS[{key: rest for key, *rest in header}["format"][0]]
    elements: list[tuple[str, int, list[list[str]]]] = []
    for key, *rest in header:
        if key == "element":
            elements.append((rest[0], _count(rest[1]), []))
        elif key == "property":
            elements[-1][2].append(rest)
    for name, count, properties in elements:
        fields = [_Column(p[-1], _PLY_TYPES[p[0]]) for p in properties] if count else []
        if name == "vertex":
            data = source.read()
            return _binary(data, fields, count, order) if order else _text(data, fields, count)
        if order:
            source.seek(count * sum(field.type.itemsize for field in fields), io.SEEK_CUR)
        elif not all(source.readline() for _ in range(count)):
            raise EOFError
    raise ValueError("it has no vertices")


def _pcd(source: io.BytesIO, path: Path) -> Contents:
    header = {key: rest for key, *rest in _header(source, ("#", "version", "fields"), "data")}
    names, (layout,) = header["fields"], header["data"]
    columns = names, header["type"], header["size"], header.get("count", ["1"] * len(names))
    fields = [
        _Column(name, np.dtype(f"{kind}{_count(size)}"), _count(repeats))
        for name, kind, size, repeats in zip(*columns, strict=True)
    ]
    sizes = header.get("points") or header["width"] + header["height"]
    count, data = int(np.prod([_count(size) for size in sizes])), source.read()
    if layout == "ascii":
        return _text(data, fields, count)
    if layout == "binary" or not count:
        return _binary(data, fields, count, "<")
    if layout != "binary_compressed":
        raise ValueError(f"DATA is {layout}")
    return _compressed(data, fields, count)


def _header(source: io.BytesIO, starts: tuple[str, ...], last: str) -> list[list[str]]:
    """Return the words of each line, in lower case."""
    lines: list[list[str]] = []
    for _ in range(_MOST_HEADER_LINES):
        line = source.readline()
        if not line.endswith(b"\n") and (lines or len(line) < 100):
            raise EOFError
        if words := line.decode("utf-8-sig", "replace").lower().split():
            lines.append(words)
            if not lines[0][0].startswith(starts):
                break
            if words[0] == last:
                return lines
    raise ValueError("it lacks the header")


def _count(word: str) -> int:
    if not word.isdecimal():
        raise ValueError(f"{word} is no count")
    return int(word)


def _places(fields: list[_Column]) -> list[int]:
    names = [field.name for field in fields]
    if not {"x", "y", "z"} <= set(names):
        raise ValueError("its points lack x, y or z")
    return [names.index(axis) for axis in "xyz"]


def _binary(data: bytes, fields: list[_Column], count: int, order: str) -> Contents:
    if not count:
        return Contents(np.empty((0, 3)), cut_off=False)
    row = np.dtype([("", field.type.newbyteorder(order), (field.repeats,)) for field in fields])  # type: ignore[arg-type]
    places = _places(fields)
    rows = np.frombuffer(data, row, min(count, len(data) // max(row.itemsize, 1)))
    points = np.column_stack([rows[f"f{place}"][:, 0] for place in places]).astype(float)
    return Contents(points, len(rows) < count)


def _compressed(data: bytes, fields: list[_Column], count: int) -> Contents:
    """Unpacked, the data holds one field of all points, and then the next."""
    from graphslam_frontends.clouds import lzf  # numba takes long to import

    packed_size, size = (int.from_bytes(data[k : k + 4], "little") for k in (0, 4))
    if len(data) < 8 + packed_size:
        raise EOFError
    starts = np.cumsum([0, *(count * field.repeats * field.type.itemsize for field in fields)])
    if size != starts[-1]:
        raise ValueError("its size is not that of its fields")
    data = lzf.unpack(data[8 : 8 + packed_size], size)
    axes = [np.frombuffer(data, fields[k].type, count, starts[k]) for k in _places(fields)]
    return Contents(np.column_stack(axes).astype(float), cut_off=False)


def _text(data: bytes, fields: list[_Column], count: int) -> Contents:
    lines = [line for line in data.replace(b",", b".").splitlines() if line.strip()]
    width = sum(field.repeats for field in fields)
    ended = data.rstrip(b" \t").endswith((b"\n", b"\r"))
    if lines and not ended and (len(lines) < count or len(lines[-1].split()) < width):
        lines.pop()
    if not (lines := lines[:count]):
        return Contents(np.empty((0, 3)), cut_off=count > 0)
    columns = [sum(field.repeats for field in fields[:place]) for place in _places(fields)]
    return Contents(np.loadtxt(lines, usecols=columns, ndmin=2), len(lines) < count)


READERS: dict[str, Callable[[io.BytesIO, Path], Contents]] = {
    ".ply": _ply,
    ".pcd": _pcd,
    ".bin": _floats,
}
