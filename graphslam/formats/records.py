"""Files with one tagged record on each line, as g2o and its relatives write them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ids, Ints, Mask
from graphslam.errors import FormatError
from graphslam.formats.text import parse_ids, parse_numbers, read_text


class Block(NamedTuple):
    """All records of one tag."""

    lines: Ints
    ids: Ids
    numbers: Floats


class Records:
    """A file's lines, grouped by tag. A reader takes those it knows; the rest are reported."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._groups: dict[str, list[tuple[int, list[str]]]] = {}
        for number, line in enumerate(read_text(path).split("\n"), 1):
            if fields := line.partition("#")[0].split():
                self._groups.setdefault(fields[0].upper(), []).append((number, fields[1:]))

    def has(self, *tags: str) -> bool:
        return any(tag in self._groups for tag in tags)

    def first_line(self, *tags: str) -> int:
        return min(self._groups[tag][0][0] for tag in tags if tag in self._groups)

    def take(self, tag: str, id_count: int, number_count: int) -> Block:
        group = self._groups.pop(tag, [])
        lines, size = [line for line, _ in group], id_count + number_count
        for line, fields in group:
            if len(fields) != size:
                raise FormatError(
                    f"{self.path}:{line}: {tag} has {len(fields)} fields, needs {size}; "
                    "correct the line, or export the file again"
                )
        ids = [parse_ids([row[k] for _, row in group], self.path, lines) for k in range(id_count)]
        numbers = parse_numbers([row[id_count:] for _, row in group], self.path, lines)
        return Block(np.array(lines, int), np.column_stack(ids), numbers.reshape(-1, number_count))

    def take_ids(self, tag: str) -> tuple[list[int], Ids]:
        """Take records that list any number of ids. Return the line of each id, and the ids."""
        listed = [(line, field) for line, fields in self._groups.pop(tag, []) for field in fields]
        lines = [line for line, _ in listed]
        return lines, parse_ids([field for _, field in listed], self.path, lines)

    def describe_unread(self) -> str:
        notes = [
            f"{tag[:40]!r} ({len(group)}, first on line {group[0][0]})"
            for tag, group in self._groups.items()
        ]
        return ", ".join(notes[:20]) + (f" and {len(notes) - 20} more" if len(notes) > 20 else "")


def odometry_among(pairs: Ids, pose_ids: Ids) -> Mask:
    """Mark the first edge between each two poses that follow each other in the order of ids."""
    rows = np.sort(np.searchsorted(np.union1d(pose_ids, pairs), pairs), axis=1)
    same_robot = pairs[:, 0] >> np.uint64(56) == pairs[:, 1] >> np.uint64(56)
    steps = np.flatnonzero((rows[:, 1] - rows[:, 0] == 1) & same_robot)
    marked = np.zeros(len(pairs), bool)
    marked[steps[np.unique(rows[steps, 0], return_index=True)[1]]] = True
    return marked
