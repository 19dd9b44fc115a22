"""How bags are told by their first bytes."""

import sys
from contextlib import suppress
from pathlib import Path

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

ROS1_MAGIC, MCAP_MAGIC, SQLITE_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", b"SQLite format 3\0"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SUFFIXES = {ROS1_MAGIC: ".bag", MCAP_MAGIC: ".mcap", SQLITE_MAGIC: ".db3"}


def is_bag(path: Path) -> bool:
    if path.is_dir():
        files = (file for file in path.iterdir() if named_like_a_bag(file))
        return (path / "metadata.yaml").exists() or any(map(suffix_of, files))
    return path.is_file() and suffix_of(path) is not None


def named_like_a_bag(path: Path) -> bool:
    name = path.name.removesuffix(".zstd").removesuffix(".active")
    return name.endswith(tuple(_SUFFIXES.values())) and not name.startswith(".")


def suffix_of(path: Path) -> str | None:
    """Return the suffix that a bag file should have, once it is decompressed."""
    with suppress(OSError, EOFError, zstd.ZstdError):
        with zstd.open(path) if is_compressed(path) else path.open("rb") as source:
            start = source.read(16)
        return next(
            (suffix for magic, suffix in _SUFFIXES.items() if start.startswith(magic)), None
        )
    return None


def is_compressed(path: Path) -> bool:
    with path.open("rb") as source:
        return source.read(len(ZSTD_MAGIC)) == ZSTD_MAGIC
