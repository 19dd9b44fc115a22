"""Sort poses into cells over x, y and heading, and group the cells that touch."""

import math

import numpy as np

from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel

# Cells of 0.5 m by 30°: coarse enough that the particles of one mode leave no gap between them.
MODE_CELL_M, MODE_HEADINGS = 0.5, 12
# Poses within 1 m and 0.5 rad are one place: about twice the σ at which a fix is lost.
PLACE_M, PLACE_COS = 1.0, math.cos(0.5)


def cells_of(poses: Floats, size_m: float, headings: int) -> tuple[Ints, int]:
    """Number the cells that hold a pose as they appear. Return each pose's, and the count."""
    labels, cells, _ = _binned(poses, size_m, headings)
    return labels, len(cells)


def modes_of(poses: Floats) -> Ints:
    """Give each pose a number, which it shares with those in coarse cells that touch its own."""
    labels, cells, table = _binned(poses, MODE_CELL_M, MODE_HEADINGS)
    modes, stack = np.full(len(cells), -1), np.empty(len(cells), np.int64)
    _flood(cells, table, modes, stack)
    return modes[labels]


def is_near(poses: Floats, pose: Floats) -> Mask:
    """Mark the poses that are in the same place as one."""
    gaps = poses - pose
    return (np.hypot(gaps[..., 0], gaps[..., 1]) < PLACE_M) & (np.cos(gaps[..., 2]) > PLACE_COS)


def _binned(poses: Floats, size_m: float, headings: int) -> tuple[Ints, Ints, Ints]:
    labels, cells = np.empty(len(poses), np.int64), np.empty((len(poses), 3), np.int64)
    table = np.full(2 << len(poses).bit_length(), -1, np.int32)
    count = _bin(poses, 1 / size_m, headings, labels, cells, table)
    return labels, cells[:count], table


def _slot(cells: Ints, table: Ints, x: int, y: int, heading: int) -> int:
    """Where a hash table has the cell's number, or else room for it."""
    slot = (x * 0x1E3779B97F4A7C15 + y * 0x42B2AE3D27D4EB4F + heading * 0x165667B19E3779F9) >> 32
    while True:
        slot &= len(table) - 1
        row = table[slot]
        if row < 0 or (cells[row, 0] == x and cells[row, 1] == y and cells[row, 2] == heading):
            return slot
        slot += 1


@kernel
def _bin(poses: Floats, per_m: float, headings: int, labels: Ints, cells: Ints, table: Ints) -> int:
    count = 0
    for p in range(len(poses)):
        x, y = math.floor(poses[p, 0] * per_m), math.floor(poses[p, 1] * per_m)
        turns = poses[p, 2] * (1 / math.tau)
        heading = min(int((turns - math.floor(turns)) * headings), headings - 1)
        slot = _slot(cells, table, x, y, heading)
        if table[slot] < 0:
            table[slot], cells[count, 0], cells[count, 1], cells[count, 2] = count, x, y, heading
            count += 1
        labels[p] = table[slot]
    return count


@kernel
def _flood(cells: Ints, table: Ints, modes: Ints, stack: Ints) -> None:
    count = 0
    for first in range(len(cells)):
        if modes[first] >= 0:
            continue
        modes[first], stack[0], depth = count, first, 1
        while depth:
            depth -= 1
            x, y, heading = cells[stack[depth], 0], cells[stack[depth], 1], cells[stack[depth], 2]
            for k in range(27):
                turned = (heading + k // 9 - 1) % MODE_HEADINGS
                row = table[_slot(cells, table, x + k % 3 - 1, y + k // 3 % 3 - 1, turned)]
                if row >= 0 and modes[row] < 0:
                    modes[row], stack[depth] = count, row
                    depth += 1
        count += 1
