"""The messages of a bag that may be split, or cut off."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from graphslam.model.errors import FormatError
from graphslam_frontends.logs.salvage import salvage
from graphslam_frontends.logs.signatures import suffix_of


class BagFiles:
    """A damaged bag makes rosbags and its decompressors raise nearly any exception."""

    def __init__(self, paths: list[Path]) -> None:
        self.warnings: list[str] = []
        self.types: dict[str, str] = {}
        """The message type of each topic that has messages, without its package."""
        self.counts: dict[str, int] = {}
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._parts: list[tuple[int, Path, Path]] = []  # start time, what to open, what to blame
        for path in paths:
            if not self._add(path, path):
                self._add_files(path)
        if not self._parts:
            raise FormatError(f"{paths[0]}: no part of this bag can be read; copy it again")
        self._parts.sort()

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, float, Any]]:
        """Yield topic, time of recording and message."""
        for _, part, name in self._parts:
            try:
                with _reader(part) as reader:
                    wanted = [c for c in reader.connections if c.topic in topics]
                    for connection, time_ns, raw in reader.messages(wanted) if wanted else ():
                        message = reader.deserialize(raw, connection.msgtype)
                        yield connection.topic, time_ns * 1e-9, message
            except Exception as error:
                self.warnings.append(f"{name}: damaged ({error}); it is used up to there")

    def _add(self, path: Path, name: Path) -> bool:
        try:
            with _reader(path) as reader:
                for connection in filter(lambda c: c.msgcount, reader.connections):
                    topic = connection.topic
                    self.types[topic] = connection.msgtype.rpartition("/")[2]
                    self.counts[topic] = self.counts.get(topic, 0) + connection.msgcount
                self._parts.append((reader.start_time, path, name))
        except Exception:
            return False
        return True

    def _add_files(self, path: Path) -> None:
        """A recorder that was killed leaves no metadata.yaml, and no index in its last file."""
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="graphslam-")
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if not (suffix := suffix_of(file)) or (file != path and self._add(file, file)):
                continue
            copy = Path(self._scratch.name, f"{len(self._parts)}-{file.stem}{suffix}")
            if file.suffix != suffix:  # rosbags goes by the name
                (link := copy.with_name(f"link-{copy.name}")).symlink_to(file.resolve())
                if self._add(link, file):
                    continue
            with suppress(Exception):
                salvage(file, copy)
            used = "it is used up to the cut" if self._add(copy, file) else "none of it can be used"
            self.warnings.append(f"{file}: the bag is cut off; {used}")


def _reader(path: Path) -> AnyReader:
    return AnyReader([path], default_typestore=get_typestore(Stores.LATEST))
