"""Optimise many logs, each in a worker. One that fails does so alone."""

import io
import multiprocessing
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, redirect_stderr
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import graphslam
from graphslam.factors.graph import Graph
from graphslam.formats import check_writable
from graphslam.model.errors import GraphslamError, InputError
from graphslam_services.jobs.cluster import ClusterError, open_cluster
from graphslam_services.jobs.inputs import Input, stems_of
from graphslam_services.jobs.results import Outcome, ResultFolder

IN_FLIGHT = 64  # inputs; enough to keep that many workers busy
MOST_BYTES_IN_FLIGHT = 2**30  # to a cluster; this process and the scheduler each hold them all


@dataclass(frozen=True)
class Recipe:
    """Its `repr` enters the records of what is done, so a change to it has all solved again."""

    extensions: tuple[str, ...]
    robust: bool
    dialect: str | None
    read: Callable[[Path, str | None], Graph] = field(repr=False)
    """Takes an input and the dialect. Workers import it by its name."""


def run_batch(
    inputs: Sequence[Path],
    folder: Path,
    recipe: Recipe,
    scheduler: str | None,
    tell: Callable[[str], object],
) -> Iterator[Outcome]:
    """Yield each input's outcome as it comes. `tell` hears of any wait for a cluster's workers."""
    stems = stems_of(inputs)
    if ".csv" in recipe.extensions:  # NAME.landmarks.csv belongs to the results called NAME
        stems = [re.sub(r"\.landmarks$", "-landmarks", stem) for stem in stems]
    outputs = [folder / f"{stem}{extension}" for stem in stems for extension in recipe.extensions]
    for output in outputs:
        check_writable(output)
    for clash in {path.resolve() for path in outputs} & {path.resolve() for path in inputs}:
        raise InputError(f"a result would replace the input {clash}; name another -o")
    results = ResultFolder(folder, repr(recipe))
    with ExitStack() as stack:
        cluster = stack.enter_context(open_cluster(scheduler, tell)) if scheduler else None
        queue = _Queue(stack, cluster, recipe, results)
        for path, stem in zip(inputs, stems, strict=True):
            try:
                item = Input.at(path, stem, folder)
            except OSError as error:
                yield _failed(path, f"{error.filename}: {error.strerror}; check the path")
                continue
            if outcome := results.done_before(item):
                yield {**outcome, "input": str(path), "status": "skipped"}
            else:
                yield from queue.put(item)
        yield from queue.drain()


def solve(
    path: Path, files: dict[str, bytes] | None, recipe: Recipe
) -> tuple[Outcome, dict[str, bytes]]:
    """Return the figures, and the results by their endings. With `files`, `path` is only a name."""
    # Each worker's own progress bar would garble the batch's.
    with tempfile.TemporaryDirectory() as scratch, redirect_stderr(io.StringIO()):
        root = Path(scratch)
        source = path if files is None else _unpacked(files, root / "input" / (path.name or "log"))

        def as_users_know_it(message: str) -> str:
            return message.replace(str(source), str(path)).replace(f"{root}/result", "the ")

        try:
            result = graphslam.optimize(recipe.read(source, recipe.dialect), robust=recipe.robust)
            if result.summary.termination is graphslam.Termination.DIVERGED:
                raise GraphslamError(f"the solve diverged: {result.summary.reason}")
            notes = [*result.warnings]
            for extension in recipe.extensions:
                notes += graphslam.write(result, root / f"result{extension}")
        except GraphslamError as error:
            return {"error": as_users_know_it(str(error))}, {}
        warnings = list(map(as_users_know_it, notes))
        figures = {"chi2": result.chi2, "rejected": len(result.rejected), "warnings": warnings}
        return figures, {
            p.name.removeprefix("result"): p.read_bytes() for p in root.glob("result.*")
        }


def _unpacked(files: dict[str, bytes], path: Path) -> Path:
    (path.parent if "" in files else path).mkdir(parents=True)
    for name, data in files.items():
        file = Path(f"{path}{name}")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
    return path


class _Queue:
    """The inputs that are with a worker. Local workers read them; a cluster's are sent them."""

    def __init__(
        self, stack: ExitStack, cluster: Executor | None, recipe: Recipe, results: ResultFolder
    ) -> None:
        self._stack, self._recipe, self._results = stack, recipe, results
        self._sends, self._pool = cluster is not None, cluster or _local_pool(stack)
        self._running: dict[Future[Any], Input] = {}

    def put(self, item: Input) -> Iterator[Outcome]:
        """Start an input once there is room, and yield the outcomes of those that end meanwhile."""
        if self._sent_bytes(item) > MOST_BYTES_IN_FLIGHT:
            reason = f"a cluster takes inputs of up to {MOST_BYTES_IN_FLIGHT:,} bytes"
            yield _failed(item.path, f"{reason}; solve this one without --scheduler")
            return
        while (
            len(self._running) >= IN_FLIGHT
            or self._sent_bytes(item, *self._running.values()) > MOST_BYTES_IN_FLIGHT
        ):
            yield from self._collect()
        files = {name: f.read_bytes() for name, f in item.files.items()} if self._sends else None
        try:
            future = self._pool.submit(solve, item.path, files, self._recipe)
        except BrokenProcessPool:
            self._pool = _local_pool(self._stack)
            future = self._pool.submit(solve, item.path, files, self._recipe)
        self._running[future] = item

    def drain(self) -> Iterator[Outcome]:
        while self._running:
            yield from self._collect()

    def _sent_bytes(self, *items: Input) -> int:
        return sum(item.nbytes for item in items) if self._sends else 0

    def _collect(self) -> Iterator[Outcome]:
        done = wait(self._running, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=lambda future: future.exception() is not None):
            item = self._running.pop(future)
            if isinstance(future.exception(), BrokenProcessPool):  # perhaps by another log's fault
                with ExitStack() as stack:
                    alone = _local_pool(stack, 1)
                    wait([future := alone.submit(solve, item.path, None, self._recipe)])
            if isinstance(error := future.exception(), ClusterError):
                raise error
            if error:
                known = isinstance(error, GraphslamError)
                yield self._lost(item, str(error) if known else f"its worker failed: {error!r}")
                continue
            figures, results = future.result()
            if "error" in figures:
                yield self._lost(item, figures["error"])
            else:
                outcome = self._results.store(item, figures, results)
                yield {"input": str(item.path), "status": "done", **outcome}

    def _lost(self, item: Input, reason: str) -> Outcome:
        stale = ", ".join(self._results.earlier_outputs(item))
        warnings = {"warnings": [f"{stale} remain from an earlier run"]} if stale else {}
        return _failed(item.path, reason) | warnings


def _local_pool(stack: ExitStack, workers: int | None = None) -> Executor:
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    stack.callback(pool.shutdown, cancel_futures=True)
    return pool


def _failed(path: Path, reason: str) -> Outcome:
    return {"input": str(path), "status": "failed", "error": reason}
