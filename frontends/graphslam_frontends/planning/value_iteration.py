"""Value iteration on a grid, with noisy moves to the eight neighbours.

A move goes as meant, or veers by 45° to either side. One that would leave the passable cells costs
a penalty, and the robot stays. A state is a cell and a level of uncertainty: the plain MDP has one
level, and the augmented MDP several. Costs are in metres.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel

COLLISION_M = 1.0  # the detour that is as bad as touching an obstacle's margin
TOLERANCE = 1e-6  # of a cost; a smaller change is not passed on, and alters no route
# As (row, column), in turn round the compass, so that the odd ones are diagonal.
DIRECTIONS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])


class GridMdp(NamedTuple):
    """Cells are numbered row by row."""

    moves: NDArray[np.uint8]
    """For each cell, a bit for each direction that is open."""
    offsets: Ints
    """What each direction adds to a cell's number."""
    step_m: float
    veer: float
    """The probability that a move veers."""
    rates: Floats
    """The cost of a metre at each level."""
    next_levels: NDArray[np.float32]
    """By cell and level, after a straight and a diagonal move. It may lie between two levels."""


def grid_mdp(passable: Mask, cell_m: float, veer: float, stride: int = 1) -> GridMdp:
    """The plain MDP on every `stride`-th row and column. No move cuts a corner."""
    padded, (height, width) = np.pad(passable, stride), passable.shape

    def at(row: int, column: int) -> Mask:
        return padded[stride + row :, stride + column :][:height:stride, :width:stride]

    moves: NDArray[np.uint8] = np.zeros_like(at(0, 0), np.uint8)
    for bit, (up, right) in enumerate(DIRECTIONS.tolist()):
        clear = at(0, 0).copy()
        for k in range(stride):
            for row, column in (k + 1, k), (k, k + 1), (k + 1, k + 1):
                clear &= at(row * up, column * right)
        moves |= clear.view(np.uint8) << bit
    offsets, levels = DIRECTIONS @ [moves.shape[1], 1], np.zeros((moves.size, 1, 2), np.float32)
    return GridMdp(moves.ravel(), offsets, float(stride * cell_m), float(veer), np.ones(1), levels)


def costs_to_go(mdp: GridMdp, goal: int) -> Floats:
    """Return the expected cost by cell and level, which is infinite where no way leads to the goal.

    Backups are made in place and from the goal outwards, and only where a neighbour has changed.
    So a few sweeps do, where plain ones would number as many as the longest route has cells.
    """
    cells, levels = len(mdp.moves), len(mdp.rates)
    costs, stale, queue = np.full((cells, levels), np.inf), np.zeros(cells, bool), np.arange(cells)
    reached = queue[1 : _breadth_first(mdp, goal, queue, stale)]
    costs[goal] = 0
    states = (reached[:, None] * levels + np.arange(levels)).ravel()
    due, sweeps = np.ones((cells, levels), bool), 0
    while _sweep(mdp, states, costs, due, np.empty(8)):
        sweeps += 1
        if sweeps.bit_count() == 1:  # the order soon settles, so it is renewed ever more seldom
            states = states[np.argsort(costs.ravel()[states], kind="stable")]
    return costs


def descend(mdp: GridMdp, costs: Floats, start: int) -> Ints:
    """Return the cells that the policy visits if no move veers, from the lowest level."""
    cells = np.empty(costs.size, np.int64)
    return cells[: _descend(mdp, costs, start, cells, np.empty(8))].copy()


@kernel
def _breadth_first(mdp: GridMdp, goal: int, queue: Ints, seen: Mask) -> int:
    queue[0], seen[goal], done, count = goal, True, 0, 1
    while done < count:
        for direction in range(8):
            other = queue[done] + mdp.offsets[direction]
            if mdp.moves[queue[done]] >> direction & 1 and not seen[other]:
                queue[count], seen[other] = other, True
                count += 1
        done += 1
    return count


def _between(costs: Floats, cell: int, level: float) -> float:
    low = int(level)
    share = level - low
    return (
        (1 - share) * costs[cell, low] + share * costs[cell, low + 1] if share else costs[cell, low]
    )


def _outcomes(mdp: GridMdp, costs: Floats, cell: int, level: int, out: Floats) -> None:
    """The cost to go by way of each direction."""
    straight, least = mdp.step_m * mdp.rates[level], math.inf
    for direction in range(8):
        out[direction] = math.inf
        if mdp.moves[cell] >> direction & 1:
            after = mdp.next_levels[cell, level, direction & 1]
            ahead = _between(costs, cell + mdp.offsets[direction], after)
            out[direction] = ahead + straight * (math.sqrt(2) if direction & 1 else 1.0)
            least = min(least, out[direction])
    # In the first sweep, a cell that has no cost yet counts as blocked.
    blocked = COLLISION_M + (costs[cell, level] if costs[cell, level] < math.inf else least)
    for direction in range(8):
        if out[direction] == math.inf:
            out[direction] = blocked


def _expected(outcomes: Floats, action: int, veer: float) -> float:
    aside = outcomes[(action + 1) & 7] + outcomes[(action + 7) & 7]
    return (1 - veer) * outcomes[action] + veer / 2 * aside


@kernel
def _sweep(mdp: GridMdp, states: Ints, costs: Floats, due: Mask, outcomes: Floats) -> int:
    """Apply Bellman's equation to each state that is due, and count those that changed."""
    changed, levels = 0, costs.shape[1]
    for state in states:
        cell, level = divmod(state, levels) if levels > 1 else (state, 0)
        if not due[cell, level]:
            continue
        _outcomes(mdp, costs, cell, level, outcomes)
        best = math.inf
        for action in range(8):
            if mdp.moves[cell] >> action & 1:
                best = min(best, _expected(outcomes, action, mdp.veer))
        due[cell, level] = abs(best - costs[cell, level]) > TOLERANCE * best
        if due[cell, level]:
            costs[cell, level] = best
            changed += 1
            for direction in range(8):
                if mdp.moves[cell] >> direction & 1:
                    for other in range(levels):
                        due[cell + mdp.offsets[direction], other] = True
    return changed


@kernel
def _descend(mdp: GridMdp, costs: Floats, start: int, cells: Ints, outcomes: Floats) -> int:
    """Only moves that lower the cost to go are taken, so the route cannot circle."""
    cells[0], level, count = start, 0.0, 1
    while count < len(cells):
        cell, low = cells[count - 1], int(level)
        high, best, least = min(low + 1, len(mdp.rates) - 1), -1, math.inf
        _outcomes(mdp, costs, cell, int(level + 0.5), outcomes)
        now, reached = _between(costs, cell, level), level
        for action in range(8):
            if mdp.moves[cell] >> action & 1:
                after = float(mdp.next_levels[cell, low, action & 1])
                after += (level - low) * (mdp.next_levels[cell, high, action & 1] - after)
                cost = _expected(outcomes, action, mdp.veer)
                if cost < least and _between(costs, cell + mdp.offsets[action], after) < now:
                    best, least, reached = action, cost, after
        if best < 0:
            break
        cells[count], level = cell + mdp.offsets[best], reached
        count += 1
    return count
