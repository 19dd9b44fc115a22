"""The folder of a batch's results, with a hidden record of whose each one is.

A record, `.STEM.done`, is JSON. Version 1 has `outcome`, and `sha256`, the digest of the options
and the input. Version 2 adds `sources`, the input's path as absolute and from the folder;
`content`, the digest of the input alone; and `results`, the digest of each output.
"""

import glob
import hashlib
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from graphslam.formats.text import replacing, write_lines
from graphslam.model.errors import newer_format
from graphslam_services.jobs.inputs import Input, sha256

VERSION = 2

Outcome = dict[str, Any]


class ResultFolder:
    def __init__(self, folder: Path, options: str) -> None:
        """A result counts as done only for the same `options`."""
        self._folder, self._options = folder, options

    def done_before(self, item: Input) -> Outcome | None:
        """Return the earlier outcome, if the input, the options and the results are unchanged."""
        stem, record = self._place(item)
        if not record or record["sha256"] != self._digest(item):
            return None
        paths = [self._folder / name for name in record["outcome"]["outputs"]]
        if not all(path.is_file() and path.stat().st_size for path in paths):
            return None
        if record["version"] == 1:  # which kept no digests, so any result that is not empty counts
            self._record(item, stem, record["outcome"])
        elif any(sha256(path).hex() != record["results"].get(path.name) for path in paths):
            return None
        return record["outcome"]

    def earlier_outputs(self, item: Input) -> list[str]:
        record = self._place(item)[1]
        names = record["outcome"]["outputs"] if record else []
        return [name for name in names if (self._folder / name).exists()]

    def store(self, item: Input, figures: Outcome, results: dict[str, bytes]) -> Outcome:
        """Write results, which are given by their endings, and then their record."""
        stem, earlier = self._place(item)
        if ".yaml" in results:  # a grid names its image
            image = json.dumps(f"{stem}.pgm", ensure_ascii=False).encode()
            results[".yaml"] = results[".yaml"].replace(b'"result.pgm"', image)
        for ending, data in results.items():
            with replacing(self._folder / f"{stem}{ending}") as temporary:
                temporary.write_bytes(data)
        outcome = {**figures, "outputs": sorted(f"{stem}{ending}" for ending in results)}
        self._record(item, stem, outcome)
        notes = []
        if stem != item.stem:
            notes.append(f"another input's results have the name {item.stem}, so these are {stem}")
        if earlier and earlier["version"] == 1 and earlier["sha256"] != self._digest(item):
            notes.append(f"this replaced results named {stem}, whose input was not recorded")
        return outcome | {"warnings": [*outcome["warnings"], *notes]}

    def _place(self, item: Input) -> tuple[str, dict[str, Any] | None]:
        """Return the first name that is free or this input's own, and its record."""
        for stem in _names(item):
            if record := self._read(stem):
                if self._is_of(record, item):
                    break
            elif stem == item.stem or not any(self._folder.glob(f"{glob.escape(stem)}.*")):
                break  # a name of our own making must not replace a file of the user's
        return stem, record

    def _is_of(self, record: dict[str, Any], item: Input) -> bool:
        """An input may have been moved or edited, but if it is both, it is another."""
        if record["version"] == 1:
            return True
        same_place = set(record["sources"]) & set(self._sources(item))
        return bool(same_place) or record["content"] == hashlib.sha256(item.fingerprint).hexdigest()

    def _read(self, stem: str) -> dict[str, Any] | None:
        """A damaged record counts as none."""
        path = self._folder / f".{stem}.done"
        try:
            record = json.loads(path.read_text())
        except (OSError, ValueError):
            return None
        match record:
            case {"version": int(version)} if version > VERSION:
                raise newer_format(path, version, VERSION)
            case {"version": 1, "sha256": str(), "outcome": {"outputs": list()}}:
                return record
            case {"version": 2, "sha256": str(), "outcome": {"outputs": list()}, **rest}:
                return record if rest.keys() >= {"sources", "content", "results"} else None
        return None

    def _record(self, item: Input, stem: str, outcome: Outcome) -> None:
        record = {
            "version": VERSION,
            "sha256": self._digest(item),
            "sources": self._sources(item),
            "content": hashlib.sha256(item.fingerprint).hexdigest(),
            "results": {name: sha256(self._folder / name).hex() for name in outcome["outputs"]},
            "outcome": outcome,
        }
        write_lines(self._folder / f".{stem}.done", [json.dumps(record)])

    def _digest(self, item: Input) -> str:
        return hashlib.sha256(self._options.encode() + item.fingerprint).hexdigest()

    def _sources(self, item: Input) -> list[str]:
        path = item.path.resolve()
        return [str(path), os.path.relpath(path, self._folder.resolve())]


def _names(item: Input) -> Iterator[str]:
    stem, parent = item.stem, item.path.resolve().parent.name
    yield stem
    if not stem.startswith(f"{parent}-"):
        yield (stem := f"{parent}-{stem}")
    yield from (f"{stem}-{number}" for number in itertools.count(2))
