"""The maximum a posteriori grid, by hill climbing (Probabilistic Robotics, section 9.4).

A reading needs just one occupied cell on its arc, and not all of them. So readings that catch a
door's posts do not close the door.
"""

from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel
from graphslam_frontends.models.beam import BeamModel
from graphslam_frontends.sonar.cones import Cones

NEARLY = 0.8  # of the best flip's gain; 1 is steepest ascent, which takes a round for each flip
CHARGE = 3.0  # times a blocked reading's gain: few readings pass a door, and many catch its posts
CHUNK = 1_000_000  # pairs whose likelihoods are taken at once, which bounds the memory for it


class _Climb(NamedTuple):
    cones: Cones
    gains: Floats
    """Of each pair: the reading's log-likelihood if the cell is its nearest, over none."""
    by_cell: Ints
    cell_starts: Ints
    reading_starts: Ints
    occupied: Mask
    nearest: Ints
    """Each reading's pair with the nearest occupied cell, or -1."""


def map_log_odds(
    cones: Cones, ranges_m: Floats, model: BeamModel, cells: int, prior_log_odds: float
) -> Floats:
    """Start empty, and flip cells while that raises the posterior.

    Return what each cell adds to the log-likelihood by being occupied, given all the others. A cell
    is occupied if that outweighs the prior.
    """
    gains = -model.log_density(ranges_m, np.full(len(ranges_m), np.inf))[cones.readings]
    for first in range(0, len(gains), CHUNK):
        part = slice(first, first + CHUNK)
        gains[part] += model.log_density(ranges_m[cones.readings[part]], cones.distances_m[part])
    state = _Climb(
        cones,
        gains,
        np.argsort(cones.cells, kind="stable"),
        np.append(0, np.bincount(cones.cells, minlength=cells).cumsum()),
        np.searchsorted(cones.readings, np.arange(len(ranges_m) + 1)),
        np.zeros(cells, bool),
        np.full(len(ranges_m), -1),
    )
    # Blocking a reading that nothing explains yet is free, and a cell in a doorway that did so
    # would stay. So a first climb charges for blocking any reading.
    best_gains = np.zeros(len(ranges_m))
    np.maximum.at(best_gains, cones.readings, gains)
    blocking = cones.distances_m < (ranges_m - 3 * model.hit_sigma_m)[cones.readings]
    _climb(
        state._replace(gains=gains - CHARGE * blocking * best_gains[cones.readings]), prior_log_odds
    )
    return _climb(state, prior_log_odds)


def _climb(state: _Climb, prior_log_odds: float) -> Floats:
    """Each round makes the flips that gain nearly as much as the best, best first."""
    evidence = np.empty(len(state.occupied))
    while True:
        _weigh(state, evidence)
        flips = np.where(state.occupied, -1, 1) * (evidence + prior_log_odds)
        if (least := NEARLY * flips.max()) < 1e-9:
            return evidence
        best = np.flatnonzero(flips > least)
        _flip(state, best[np.argsort(-flips[best], kind="stable")], prior_log_odds, least)


def _nearest_but(state: _Climb, pair: int) -> int:
    """The reading's nearest occupied pair, leaving this one out."""
    cones, reading, best = state.cones, state.cones.readings[pair], -1
    if state.nearest[reading] != pair:
        return state.nearest[reading]
    for other in range(state.reading_starts[reading], state.reading_starts[reading + 1]):
        nearer = best < 0 or cones.distances_m[other] < cones.distances_m[best]
        if other != pair and state.occupied[cones.cells[other]] and nearer:
            best = other
    return best


def _evidence(state: _Climb, cell: int) -> float:
    total, distances = 0.0, state.cones.distances_m
    for k in range(state.cell_starts[cell], state.cell_starts[cell + 1]):
        pair = state.by_cell[k]
        other = _nearest_but(state, pair)
        if other < 0:
            total += state.gains[pair]
        elif distances[pair] < distances[other]:
            total += state.gains[pair] - state.gains[other]
    return total


@kernel
def _weigh(state: _Climb, out: Floats) -> None:
    for cell in range(len(out)):
        out[cell] = _evidence(state, cell)


@kernel
def _flip(state: _Climb, cells: Ints, prior_log_odds: float, least: float) -> None:
    distances = state.cones.distances_m
    for cell in cells:
        log_odds, filling = _evidence(state, cell) + prior_log_odds, not state.occupied[cell]
        if (log_odds if filling else -log_odds) > least:
            state.occupied[cell] = filling
            for k in range(state.cell_starts[cell], state.cell_starts[cell + 1]):
                pair = state.by_cell[k]
                other = _nearest_but(state, pair)
                nearest = filling and (other < 0 or distances[pair] < distances[other])
                state.nearest[state.cones.readings[pair]] = pair if nearest else other
