"""Optimise many logs, each in a worker. One that fails does so alone."""

import hashlib
import json
import multiprocessing
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import graphslam
from graphslam.formats import check_writable
from graphslam.formats.text import replacing, write_lines
from graphslam.model.errors import GraphslamError, InputError
from graphslam_services.jobs.cluster import connected

VERSION = 1  # of the record that marks an input as done
IN_FLIGHT = 64
_LOG_FILES = ("odometry.csv", "observations.csv", "robot.toml")
_ENDINGS = (".gz", ".bz2")

Outcome = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    extensions: tuple[str, ...]
    robust: bool
    dialect: str | None


class _Item(NamedTuple):
    path: Path
    stem: str
    files: dict[str, bytes]
    digest: str


def run_batch(
    inputs: Sequence[Path], folder: Path, recipe: Recipe, scheduler: str | None
) -> Iterator[Outcome]:
    stems = _stems(inputs)
    outputs = [folder / f"{stem}{extension}" for stem in stems for extension in recipe.extensions]
    for output in outputs:
        check_writable(output)
    for clash in {path.resolve() for path in outputs} & {path.resolve() for path in inputs}:
        raise InputError(f"a result would replace the input {clash}; name another -o")
    with ExitStack() as stack:
        pool = (
            stack.enter_context(connected(scheduler)).get_executor(pure=False)
            if scheduler
            else _local_pool(stack)
        )
        running: dict[Future[Any], _Item] = {}
        for path, stem in zip(inputs, stems, strict=True):
            try:
                item = _load(path, stem, recipe)
            except OSError as error:
                yield _failed(path, f"{error.strerror}; check the path")
                continue
            if record := _done_before(item, folder):
                yield {**record, "input": str(path), "status": "skipped"}
                continue
            try:
                running[pool.submit(solve_files, item.files, recipe)] = item
            except BrokenProcessPool:
                pool = _local_pool(stack)
                running[pool.submit(solve_files, item.files, recipe)] = item
            yield from _collect(running, IN_FLIGHT, folder, recipe)
        yield from _collect(running, 0, folder, recipe)


def solve_files(files: dict[str, bytes], recipe: Recipe) -> tuple[Outcome, dict[str, bytes]]:
    """Return the figures, and the results by their endings. Messages say "input" for the path."""
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for inner, data in files.items():
            (root / inner).parent.mkdir(exist_ok=True)
            (root / inner).write_bytes(data)
        try:
            graph = graphslam.read(
                root / next(iter(files), "input").split("/")[0], dialect=recipe.dialect
            )
            result = graphslam.optimize(graph, robust=recipe.robust)
            if result.summary.termination is graphslam.Termination.DIVERGED:
                raise GraphslamError(f"the solve diverged: {result.summary.reason}")
            notes = [
                n for e in recipe.extensions for n in graphslam.write(result, root / f"result{e}")
            ]
        except GraphslamError as error:
            return {"error": str(error).replace(f"{root}/", "")}, {}
        warnings = [note.replace(f"{root}/", "") for note in (*result.warnings, *notes)]
        figures = {"chi2": result.chi2, "rejected": len(result.rejected), "warnings": warnings}
        return figures, {
            p.name.removeprefix("result"): p.read_bytes() for p in root.glob("result.*")
        }


def _stems(inputs: Sequence[Path]) -> list[str]:
    """Inputs of one name are told apart by their folders, and then by their endings."""
    paths = [path.resolve() for path in inputs]
    stems = [
        p.name if p.is_dir() else (Path(p.stem) if p.suffix in _ENDINGS else p).stem for p in paths
    ]
    for widen in (
        lambda p, s: f"{p.parent.name}-{s}",
        lambda p, s: f"{s}{p.suffix.replace('.', '-')}",
    ):
        counts = Counter(stems)
        stems = [widen(p, s) if counts[s] > 1 else s for p, s in zip(paths, stems, strict=True)]
    for stem, count in Counter(stems).items():
        if count > 1:
            raise InputError(
                f"two inputs would both be written as {stem}; pass each once, or rename one"
            )
    return stems


def _load(path: Path, stem: str, recipe: Recipe) -> _Item:
    if path.is_dir():
        files = {f"input/{n}": (path / n).read_bytes() for n in _LOG_FILES if (path / n).exists()}
    else:
        files = {"input": path.read_bytes()}
    digest = hashlib.sha256(repr(recipe).encode())
    for name, data in files.items():
        digest.update(name.encode() + hashlib.sha256(data).digest())
    return _Item(path, stem, files, digest.hexdigest())


def _done_before(item: _Item, folder: Path) -> Outcome | None:
    try:
        record = json.loads((folder / f".{item.stem}.done").read_text())
        current = (record["version"], record["sha256"]) == (VERSION, item.digest)
        whole = current and all((folder / name).is_file() for name in record["outcome"]["outputs"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return record["outcome"] if whole else None


def _local_pool(stack: ExitStack, workers: int | None = None) -> Executor:
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    stack.callback(pool.shutdown, cancel_futures=True)
    return pool


def _collect(
    running: dict[Future[Any], _Item], most: int, folder: Path, recipe: Recipe
) -> Iterator[Outcome]:
    while len(running) > most:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            item = running.pop(future)
            if isinstance(future.exception(), BrokenProcessPool):  # perhaps by another log's fault
                with ExitStack() as stack:
                    wait([future := _local_pool(stack, 1).submit(solve_files, item.files, recipe)])
            if error := future.exception():
                yield _failed(item.path, f"its worker failed: {error!r}")
            else:
                yield _stored(item, folder, *future.result())


def _stored(item: _Item, folder: Path, figures: Outcome, results: dict[str, bytes]) -> Outcome:
    if "error" in figures:
        return _failed(item.path, figures["error"].replace("input", str(item.path), 1))
    for ending, data in results.items():
        with replacing(folder / f"{item.stem}{ending}") as temporary:
            temporary.write_bytes(data)
    outcome = {**figures, "outputs": sorted(f"{item.stem}{ending}" for ending in results)}
    record = {"version": VERSION, "sha256": item.digest, "outcome": outcome}
    write_lines(folder / f".{item.stem}.done", [json.dumps(record)])
    return {"input": str(item.path), "status": "done", **outcome}


def _failed(path: Path, reason: str) -> Outcome:
    return {"input": str(path), "status": "failed", "error": reason}
