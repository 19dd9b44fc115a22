"""How bags are told by their first bytes."""

from contextlib import suppress
from pathlib import Path

ROS1_MAGIC, MCAP_MAGIC, SQLITE_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", b"SQLite format 3\0"
_SUFFIXES = {ROS1_MAGIC: ".bag", MCAP_MAGIC: ".mcap", SQLITE_MAGIC: ".db3"}


def is_bag(path: Path) -> bool:
    if path.is_dir():
        files = (file for file in path.iterdir() if file.suffix in _SUFFIXES.values())
        return (path / "metadata.yaml").exists() or any(map(suffix_of, files))
    return path.is_file() and suffix_of(path) is not None


def suffix_of(path: Path) -> str | None:
    """Return the suffix that a bag file should have."""
    with suppress(OSError), path.open("rb") as source:
        start = source.read(16)
        return next(
            (suffix for magic, suffix in _SUFFIXES.items() if start.startswith(magic)), None
        )
    return None
