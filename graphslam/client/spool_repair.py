"""Read a spool without its stream, and take batches out of it."""

import itertools
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from graphslam.client import spool, spool_file
from graphslam.client.outbox import Progress
from graphslam.client.spool_file import SpoolContents
from graphslam.factors.graph import Graph
from graphslam.formats.text import replacing
from graphslam.model.errors import FormatError, GraphError
from graphslam.model.renaming import ids_from_indices, renamed
from graphslam.v1.batch_pb2 import Batch, Change
from graphslam.wire.decoding import Decoder
from graphslam.wire.runs import Numbering, earlier_indices, with_runs_apart


class OpenSpool:
    """Made by `open_spool`."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path, self._descriptor = path, descriptor
        self.contents: SpoolContents = spool_file.read(descriptor, path)
        self._read = spool.reader(descriptor, self.contents)

    def waiting(self) -> dict[int, Batch]:
        """Return the batches that wait and can be read, by place."""
        places = (place for place in self.contents.waiting if place in self.contents.spans)
        return {place: Batch.FromString(self._read(place)) for place in places}

    def graph(self) -> Graph:
        """Return all that waits. Runs are kept apart, as a map would keep them."""
        batches, dimension = self.waiting(), self.contents.owner["dimension"]
        try:
            graph = _decoded(batches, dimension)
        except GraphError:
            for place, batch in self.waiting().items():
                try:
                    Decoder(dimension).decode([Change(batch=with_runs_apart(batch))])
                except GraphError as error:
                    message = f"{self.path}: batch {place + 1}: {error}; set it aside"
                    raise FormatError(message) from None
            raise
        return renamed(graph, ids_from_indices(graph))

    def set_aside(self, places: Collection[int]) -> list[Path]:
        """Take out these waiting batches and the damaged ones. Return the files that keep them.

        Each leaves a note in its place, so the others keep their sequence numbers, and the map
        learns of the gap. One that the map has already stays there.
        """
        found, kept = self.contents, []
        sound = [p for p, batch in self.waiting().items() if p in places and not batch.missing]
        if found.damaged:
            kept.append(_unused_name(self.path, "damaged"))
            with replacing(kept[-1]) as temporary:
                shutil.copy(self.path, temporary)
        if sound:
            kept.append(_unused_name(self.path, "aside"))
            with replacing(kept[-1]) as temporary, temporary.open("wb") as target:
                shutil.copymode(self.path, temporary)
                target.write(2 * spool_file.header(found.owner, Progress(), len(sound)))
                target.writelines(spool_file.record(k, self._read(p)) for k, p in enumerate(sound))
        if leaving := {*sound, *found.damaged}:
            note = Batch(robot=found.owner["robot"], missing=1).SerializeToString()
            everything = range(found.progress.first, found.end)
            found.progress.refusal = ""
            batches = (note if place in leaving else self._read(place) for place in everything)
            os.close(spool.rewrite(self.path, found, batches))
        return kept


@contextmanager
def open_spool(path: Path, *, to_change: bool = False) -> Iterator[OpenSpool]:
    """A spool can be read while its stream is open, but not changed."""
    if not path.is_file():
        raise FormatError(
            f"{path}: there is no such file; name the spool that the stream was given"
        )
    descriptor = spool.open_locked(path) if to_change else os.open(path, os.O_RDONLY)
    try:
        yield OpenSpool(path, descriptor)
    finally:
        os.close(descriptor)


def _decoded(batches: Mapping[int, Batch], dimension: int) -> Graph:
    earlier = (index for batch in batches.values() for index in earlier_indices(batch))
    numbering = Numbering(unused=max(earlier, default=-1) + 1)
    for batch in batches.values():
        numbering = numbering.place(batch)
    return Decoder(dimension).decode(Change(batch=batch) for batch in batches.values())[0]


def _unused_name(path: Path, label: str) -> Path:
    names = (path.with_name(f"{path.name}.{label}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())
