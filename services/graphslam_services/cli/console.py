"""What subcommands share: the result goes to standard output, all else to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from graphslam.result import Result

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def report(fields: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print a command's outcome, after any `warnings` among its fields."""
    warn(fields.get("warnings", ()))
    print(json.dumps(_finite(fields)) if as_json else text)


def result_fields(result: "Result") -> dict[str, Any]:
    """The JSON fields of every command that solves."""
    summary = result.summary
    return {
        "chi2": summary.chi2,
        "initial_chi2": summary.initial_chi2,
        "iterations": summary.iterations,
        "termination": summary.termination,
        "seconds": summary.seconds,
        "phase_seconds": summary.phase_seconds,
        "engine": summary.engine,
        "poses": len(result.poses),
        "landmarks": len(result.landmarks),
        "factors": result.graph.factor_count,
        "rejected": len(result.rejected),
        "warnings": result.warnings,
    }


@contextmanager
def progress_bar(task: str, total: int | None = None) -> Iterator[Callable[[int, str], None]]:
    """Yield `show(done, note)`. The bar appears on a terminal only, and pulses without a total."""
    if not sys.stderr.isatty():
        yield lambda done, note: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    note_column = TextColumn("{task.fields[note]}", markup=False)
    columns = TextColumn(task, markup=False), BarColumn(), TimeElapsedColumn(), note_column
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        handle = bar.add_task(task, total=total, note="")
        yield lambda done, note: bar.update(handle, completed=done, note=note)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
