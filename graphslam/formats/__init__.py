"""Files in and out. docs/formats.md describes each format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from graphslam.errors import FormatError
from graphslam.formats import g2o, gtsam_text, landmark_log, trajectories
from graphslam.formats.g2o_writer import write_g2o
from graphslam.formats.records import Records
from graphslam.formats.text import blaming
from graphslam.graph import Graph
from graphslam.result import Result


def _write_png(result: Result, path: Path) -> list[str]:
    from graphslam.formats.picture import draw  # matplotlib takes long to import

    draw(result, path)
    return []


_WRITERS: dict[str, Callable[[Result, Path], list[str]]] = {
    ".g2o": write_g2o,
    ".tum": trajectories.write_tum,
    ".csv": trajectories.write_csv,
    ".png": _write_png,
}


def read(path: str | PathLike[str]) -> Graph:
    """Read a graph file, whose format is found from its content, or a landmark log's folder.

    Whatever had to be assumed or skipped is listed in the graph's `warnings`.
    """
    path = Path(path)
    if path.is_dir():
        return landmark_log.read(path)
    records = Records(path)
    dialect = gtsam_text if records.has(*gtsam_text.TAGS) and not records.has(*g2o.TAGS) else g2o
    graph = dialect.read(records)
    skipped = records.describe_unread()
    if not graph.factors:
        found = f"unknown tags {skipped}" if skipped else "no edges"
        raise FormatError(
            f"{path}: the graph is empty, with {found}; pass a g2o file that has edges"
        )
    if skipped:
        graph.warnings.append(f"{path}: skipped unknown tags {skipped}; convert or remove them")
    return graph


def read_all(paths: Sequence[Path]) -> Graph:
    """Read several files as one graph, in which an id means the same in each."""
    graph = read(paths[0])
    for path in paths[1:]:
        more = read(path)
        if len(graph.waypoints) or len(more.waypoints):
            raise FormatError(f"{path}: a log numbers its own poses from 0; optimise it alone")
        shift = max(table.ids.max() for table in graph.factors.values()) + np.uint64(1)
        with blaming(path, ()):
            graph.extend(more.filter_factors(lambda table: np.zeros(len(table), bool)))
        for table in more.factors.values():
            graph.add_table(replace(table, ids=table.ids + shift))
    return graph


def check_writable(path: Path) -> None:
    """Raise now what `write` would raise only after a long solve."""
    if path.suffix.lower() not in _WRITERS:
        raise FormatError(f"{path}: unknown output format; end the name in {', '.join(_WRITERS)}")
    if path.is_dir():
        raise FormatError(f"{path}: this is a folder; name a file")
    if not path.parent.is_dir():
        raise FormatError(f"{path}: there is no folder {path.parent}; create it first")


def write(result: Result, path: str | PathLike[str]) -> list[str]:
    """Write a result in the format of the extension. Return warnings of what that cannot hold."""
    path = Path(path)
    check_writable(path)
    return _WRITERS[path.suffix.lower()](result, path)
