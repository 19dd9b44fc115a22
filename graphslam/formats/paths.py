"""Read a path for scoring: TUM, KITTI, rows that start `time x y`, or a CSV of poses."""

from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.evaluation import Track
from graphslam.formats import completed, read, slam
from graphslam.formats.csv_table import CsvTable
from graphslam.formats.text import blaming, parse_numbers, read_text, split_lines
from graphslam.model.errors import FormatError
from graphslam.model.validation import as_numbers, as_poses


def read_track(path: Path) -> Track:
    """A graph file gives its poses, with their ids as times."""
    if slam.is_slam(path):
        return _from_graph(path)
    text = read_text(path)
    numbered = enumerate(split_lines(text, path), 1)
    rows = {line: fields for line, row in numbered if (fields := row.partition("#")[0].split())}
    if not rows:
        raise FormatError(f"{path}: there are no rows; pass a TUM or KITTI path")
    if "x_m" in text[:2000].lower() and not text.startswith("#"):
        return _from_csv(CsvTable(path, "x_m"))
    lines, first = list(rows), next(iter(rows.values()))
    if first[0][0] not in "+-.0123456789":
        return _from_graph(path)

    for line, fields in rows.items():
        if len(fields) != len(first) or len(fields) not in (3, 4, 8, 12):
            raise FormatError(
                f"{path}:{line}: the row has {len(fields)} fields; all rows need 8 (TUM), "
                "12 (KITTI), or 3 or 4 (time x y θ)"
            )
    numbers = parse_numbers(list(rows.values()), path, lines)
    with blaming(path, lines):
        as_numbers(numbers[:, 1:], (len(rows), len(first) - 1), "row")
        if len(first) == 12:
            matrices = numbers.reshape(-1, 3, 4)
            poses = geometry.from_matrix(matrices[:, :, :3], matrices[:, :, 3])
            return Track(np.arange(len(rows), dtype=float), poses, True)
        if len(first) == 8:
            return Track(numbers[:, 0], as_poses(numbers[:, 1:], (len(rows), 7), "pose"), True)
    planar = np.column_stack([numbers[:, 1:], np.zeros(len(rows))])[:, :3]
    return Track(numbers[:, 0], geometry.to_3d(planar), len(first) == 4)


def _from_graph(path: Path) -> Track:
    return Track.of(completed(read(path)))


def _from_csv(table: CsvTable) -> Track:
    stamped = not table.has("pose") or (table.has("time_s") and all(table.fields("time_s")))
    stamps = table.numbers("time_s" if stamped else "pose")[:, 0]
    if table.has("qw"):
        poses = table.numbers("x_m", "y_m", "z_m", "qx", "qy", "qz", "qw")
        with blaming(table.path, table.lines):
            return Track(stamps, as_poses(poses, (len(poses), 7), "pose"), True)
    oriented = table.has("theta_rad")
    headings = table.numbers("theta_rad") if oriented else np.zeros((len(stamps), 1))
    return Track(
        stamps, geometry.to_3d(np.hstack([table.numbers("x_m", "y_m"), headings])), oriented
    )
