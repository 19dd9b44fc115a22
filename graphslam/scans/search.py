"""The best place for some points in a wide window, by branch and bound (Hess et al., 2016)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ints, frozen
from graphslam.compiled import kernel

ON_WALL, IN_THE_OPEN = 100, -100  # a point's score; where nothing is known, it is 0
LEVELS = 6  # the coarsest has squares of 32 cells; on wider ones every bound is a wall
PADDING = 2 ** (LEVELS - 1)  # cells, so that such a square may hang over the edge
# Two places count as one within these, as a fit from either ends at the same pose.
SAME_CELLS, SAME_RAD = 7, 0.15


@dataclass(frozen=True)
class Window:
    """How far a pose may lie from its guess, to either side."""

    radius_m: float
    angle_rad: float


@dataclass(frozen=True, eq=False)
class Place:
    pose: Floats
    score: float
    """From 1, if all points are on walls, to -1, if all are where beams have passed."""
    unique: bool
    """Whether every other place in the window scores clearly less."""


class Field:
    """A grid of scores. Level h holds the highest in each square of 2^h cells."""

    def __init__(self, fans: Sequence[Floats], cell_m: float) -> None:
        """Each fan is a laser's position, and then the points that it hit."""
        every = np.concatenate(fans)
        self.cell_m, self._corner = cell_m, every.min(axis=0) - (PADDING + 3) * cell_m
        width, height = ((every.max(axis=0) - self._corner) / cell_m).astype(int) + 5
        scores = np.zeros((height, width), np.int8)
        sizes = np.array([len(fan) for fan in fans])
        _draw(scores, (every - self._corner) / cell_m, np.cumsum(sizes) - sizes, sizes)
        self._levels = scores[None]

    def scores(self, pose: Floats, points: Floats) -> Floats:
        """Return each point's score, from -1 to 1."""
        cells = (geometry.transform(pose, points) - self._corner) / self.cell_m
        _, height, width = self._levels.shape
        x, y = cells.clip(0, [width - 1, height - 1]).astype(int).T  # the border is blank
        return self._levels[0, y, x] / ON_WALL

    def search(self, points: Floats, guess: Floats, window: Window, least: float) -> Place | None:
        """Return the best place, if it scores `least`."""
        step_rad = self.cell_m / max(np.percentile(np.hypot(*points.T), 90), 2.0)
        turns = math.ceil(min(window.angle_rad, math.pi) / step_rad)
        poses = guess + np.outer(np.arange(-turns, turns + 1), [0, 0, step_rad])
        cells = (geometry.transform(poses[:, None], points) - self._corner) / self.cell_m
        reach = math.ceil(window.radius_m / self.cell_m)
        tree = _Tree(self._pyramid(), np.floor(cells).astype(np.int32), reach)
        full, anywhere = ON_WALL * len(points), np.zeros(len(poses), bool)
        score, turn, x, y = tree.best(least * full, anywhere, 0, 0, first=False)
        if turn < 0:
            return None
        alike = np.abs(geometry.wrap(poses[:, 2] - poses[turn, 2])) < SAME_RAD
        # The closer the best comes to a perfect fit, the more a small lead counts.
        lead = min(0.15 * score, 0.04 * full + 0.5 * (full - score))
        unique = tree.best(score - lead, alike, x, y, first=True)[1] < 0
        return Place(poses[turn] + [x * self.cell_m, y * self.cell_m, 0], score / full, unique)

    def _pyramid(self) -> NDArray[np.int8]:
        if len(self._levels) == 1:
            levels = np.repeat(self._levels, LEVELS, axis=0)
            for level in range(1, LEVELS):
                half = 2 ** (level - 1)
                padded = np.pad(levels[level - 1], (0, half))
                rows = np.maximum(padded[:-half], padded[half:])
                np.maximum(rows[:, :-half], rows[:, half:], out=levels[level])
            self._levels = levels
        return self._levels


class _Tree:
    """A node is (bound, turn, x, y, level): a square of 2^level shifts a side, at one turn."""

    def __init__(self, levels: NDArray[np.int8], cells: Ints, reach: int) -> None:
        self._given, level = (frozen(levels), frozen(cells)), min(LEVELS - 1, reach.bit_length())
        shifts = np.arange(-reach, reach + 1, 2**level)
        grid = np.meshgrid([0], np.arange(len(cells)), shifts, shifts, [level], indexing="ij")
        roots = np.stack(grid, axis=-1).reshape(-1, 5).astype(np.int32)
        _bound_all(*self._given, roots)
        self._roots, self._reach = roots[np.argsort(roots[:, 0], kind="stable")], reach

    def best(
        self, least: float, barred: NDArray[np.bool_], x: int, y: int, *, first: bool
    ) -> tuple[int, int, int, int]:
        """Return the best leaf, or the first good one, but none near (x, y) at a barred turn."""
        hopeful = self._roots[self._roots[:, 0] > least]
        stack = np.vstack([hopeful, np.empty((4 * LEVELS, 5), np.int32)])
        size = len(hopeful)
        return _descend(*self._given, stack, size, self._reach, int(least), barred, x, y, first)


@kernel
def _draw(scores: NDArray[np.int8], points: Floats, starts: Ints, sizes: Ints) -> None:
    for fan in range(len(starts)):
        x, y = points[starts[fan], 0], points[starts[fan], 1]
        for k in range(starts[fan] + 1, starts[fan] + sizes[fan]):
            dx, dy = points[k, 0] - x, points[k, 1] - y
            steps = max(abs(dx), abs(dy))
            for step in range(int(steps) - 2):
                row, column = int(y + dy * step / steps), int(x + dx * step / steps)
                if not scores[row, column]:
                    scores[row, column] = IN_THE_OPEN
            for row in range(int(points[k, 1]) - 2, int(points[k, 1]) + 3):
                for column in range(int(points[k, 0]) - 2, int(points[k, 0]) + 3):
                    gap = (column + 0.5 - points[k, 0]) ** 2 + (row + 0.5 - points[k, 1]) ** 2
                    score = max(int(ON_WALL * (1 - gap / 4)), 1)
                    scores[row, column] = max(scores[row, column], score)


def _bound(scores: NDArray[np.int8], cells: Ints, x: int, y: int) -> int:
    total, (height, width) = 0, scores.shape
    for k in range(len(cells)):
        column, row = np.uint64(cells[k, 0] + x), np.uint64(cells[k, 1] + y)
        if column < np.uint64(width) and row < np.uint64(height):  # negative ones wrap round
            total += scores[row, column]
    return total


@kernel
def _bound_all(levels: NDArray[np.int8], cells: Ints, nodes: Ints) -> None:
    for node in nodes:
        node[0] = _bound(levels[node[4]], cells[node[1]], node[2], node[3])


@kernel
def _descend(
    levels: NDArray[np.int8],
    cells: Ints,
    stack: Ints,
    size: int,
    reach: int,
    least: int,
    barred: NDArray[np.bool_],
    barred_x: int,
    barred_y: int,
    first: bool,
) -> tuple[int, int, int, int]:
    """Depth first, with the most hopeful node on top."""
    best_turn, best_x, best_y = -1, 0, 0
    while size:
        size -= 1
        bound, turn, left, bottom = stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3]
        level = stack[size, 4] - 1
        if bound <= least:
            continue
        if level < 0:
            if not barred[turn] or max(abs(left - barred_x), abs(bottom - barred_y)) > SAME_CELLS:
                least, best_turn, best_x, best_y = bound, turn, left, bottom
                size = 0 if first else size
            continue
        floor = size
        for child in range(4):
            x, y = left + (child % 2 << level), bottom + (child // 2 << level)
            bound = _bound(levels[level], cells[turn], x, y) if max(x, y) <= reach else least
            if bound > least:
                place, size = size, size + 1
                while place > floor and stack[place - 1, 0] > bound:
                    for field in range(5):
                        stack[place, field] = stack[place - 1, field]
                    place -= 1
                stack[place, 0], stack[place, 1], stack[place, 4] = bound, turn, level
                stack[place, 2], stack[place, 3] = x, y
    return least, best_turn, best_x, best_y
