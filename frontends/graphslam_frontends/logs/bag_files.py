"""The messages of a bag that may be split, compressed or cut off. Its files are only read."""

import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from graphslam.model.errors import FormatError
from graphslam_frontends.logs.bag_parts import list_parts
from graphslam_frontends.logs.message_types import deserializer, short_type
from graphslam_frontends.logs.readings import first_few
from graphslam_frontends.logs.salvage import salvage, unpacked
from graphslam_frontends.logs.signatures import suffix_of


class BagFiles:
    """A damaged bag makes rosbags and its decompressors raise nearly any exception."""

    def __init__(self, paths: list[Path]) -> None:
        self.warnings: list[str] = []
        self.types: dict[str, str] = {}
        """The message type of each topic that has messages, without its package."""
        self.counts: Counter[str] = Counter()
        """The messages of each topic that are there."""
        self._scratch = tempfile.TemporaryDirectory(prefix="graphslam-")
        self._parts: list[tuple[int, Path, Path]] = []  # start time, what to open, what to blame
        listing = list_parts(paths)
        if listing.missing:
            names = first_few([file.name for file in listing.missing])
            self.warnings.append(
                f"{listing.missing[0].parent}: the bag lacks {names}, so the path has a gap there; "
                "copy the bag again if the part still exists"
            )
        for number, file in enumerate(listing.files):
            self._add_file(file, Path(self._scratch.name, str(number)))
        if not self._parts:
            raise FormatError(f"{paths[0]}: no part of this bag can be read; copy it again")
        self._parts.sort()
        self.recorded = listing.counts | self.counts
        """The messages of each topic, with those that the metadata lists and the files lack."""

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, float, Any]]:
        """Yield topic, time of recording and message."""
        for _, part, name in self._parts:
            skipped: Counter[str] = Counter()
            try:
                with _reader(part) as reader:
                    wanted = [c for c in reader.connections if c.topic in topics]
                    decode = {c.id: deserializer(c, ros1=part.suffix == ".bag") for c in wanted}
                    for connection, time_ns, raw in reader.messages(wanted) if wanted else ():
                        try:
                            message = decode[connection.id](raw)
                        except Exception:
                            skipped[connection.topic] += 1
                        else:
                            yield connection.topic, time_ns * 1e-9, message
            except Exception as error:
                self.warnings.append(f"{name}: damaged ({error}); it is used up to there")
            self.warnings += [
                f"{name}: damaged; skipped {count:,} messages of {topic}"
                for topic, count in skipped.items()
            ]

    def _add_file(self, file: Path, scratch: Path) -> None:
        whole = usable = False
        if suffix := suffix_of(file):
            try:
                part, whole = unpacked(file, scratch.with_suffix(suffix))
            except OSError as error:
                raise FormatError(
                    f"{file}: it cannot be unpacked into {scratch.parent} ({error.strerror}); "
                    "set TMPDIR to a folder with room for it"
                ) from None
            if not (usable := self._add(part, file)):
                copy, was_whole, whole = scratch.with_suffix(f".salvaged{suffix}"), whole, False
                with suppress(Exception):
                    whole = salvage(part, copy) and was_whole
                usable = self._add(copy, file)
        if not (whole and usable):
            used = "it is used up to the cut" if usable else "none of it can be used"
            self.warnings.append(f"{file}: the bag is cut off; {used}")

    def _add(self, path: Path, name: Path) -> bool:
        try:
            with _reader(path) as reader:
                for connection in filter(lambda c: c.msgcount, reader.connections):
                    self.types[connection.topic] = short_type(connection)
                    self.counts[connection.topic] += connection.msgcount
                self._parts.append((reader.start_time, path, name))
        except Exception:
            return False
        return True


def _reader(path: Path) -> rosbag1.Reader | rosbag2.Reader:
    return rosbag1.Reader(path) if path.suffix == ".bag" else rosbag2.Reader(path)
