"""The laser's heading on the robot, found from how the scans move against odometry.

However the laser is turned, odometry has the right turn and distance between two scans; only the
direction of travel is off. So pairs of scans are matched with that direction turned all the way
round. This is hand-eye calibration for one angle.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.scans.closures import LEAST_POINTS
from graphslam.scans.outlines import outline_of, thinned
from graphslam.scans.surfaces import PlanarSurface
from graphslam.scans.sweep import Sweep

S = TypeVar("S", bound=Sweep)

BASELINE_M, LONGEST_M = 0.3, 3.0  # of a pair: well above a match's noise, and still overlapping
PAIRS, LEAST_PAIRS = 20, 3  # 6 m of travel is plenty; fewer than three cannot outvote a slip
MOST_SCANS = 5000  # that are held in memory while the robot has not gone that far
ODOMETRY_SCANS = 100  # odometry may start some seconds after the laser; by then there is none
TURNS = np.arange(24) * (math.tau / 24)  # 15° apart, which a fit bridges at these baselines
PRIOR = np.eye(3) / 0.1**2  # 0.1 m and 0.1 rad: holds a fit only where the scans do not
LEAST_TURN_RAD = math.radians(5)  # less is within odometry's noise, and does no harm
SIGNIFICANT = 4.0  # standard errors, by which the turn must fit better and differ from none
SQUARE_RAD = math.radians(3)  # lasers are mounted square; this near a right angle, it is one


def with_mounting_found(scans: Iterable[S]) -> tuple[Iterator[S], float]:
    """Return the scans, turned to agree with odometry, and the turn, which is 0 if they do.

    The first metres are read ahead. The scans must be dataclasses.
    """
    rest, head = iter(scans), []
    ends: list[Sweep] = []
    for scan in itertools.islice(rest, MOST_SCANS):
        head.append(scan)
        if scan.odometry is not None and (not ends or _apart_m(ends[-1], scan) >= BASELINE_M):
            ends.append(scan)
        if len(ends) > PAIRS or (not ends and len(head) >= ODOMETRY_SCANS):
            break
    turn = _turn([pair for pair in itertools.pairwise(ends) if _apart_m(*pair) < LONGEST_M])
    every = itertools.chain(head, rest)
    if not turn:
        return every, 0.0
    return (replace(cast(Any, scan), angles=scan.angles + turn) for scan in every), turn


def mounting_warning(turn_rad: float) -> str:
    return (
        f"the scans move at {math.degrees(turn_rad):.0f}° to odometry, so the laser is taken to be "
        f"turned by {turn_rad:.4f} rad from its stated mounting; mend the recording's transform, "
        "or add that to the theta of --mounting x,y,theta"
    )


def _apart_m(a: Sweep, b: Sweep) -> float:
    assert a.odometry is not None and b.odometry is not None
    return math.dist(a.odometry[:2], b.odometry[:2])


def _turn(pairs: list[tuple[Sweep, Sweep]]) -> float:
    trials = [trial for pair in pairs if (trial := _try_turns(*pair)) is not None]
    if len(trials) < LEAST_PAIRS:
        return 0.0
    shares, turns = np.transpose(trials, (2, 1, 0))
    best = int(shares.sum(axis=1).argmax())
    misses = geometry.wrap(turns[best] - TURNS[best])
    turn = float(geometry.wrap(TURNS[best] + np.median(misses)))
    # The median's standard error is 1.25 sigmas / √n, and a sigma is 1.48 median deviations.
    error = 1.85 * np.median(np.abs(misses - np.median(misses))) / math.sqrt(len(misses))
    if abs(turn) < max(LEAST_TURN_RAD, SIGNIFICANT * error):
        return 0.0
    if abs(turn) > 2 * TURNS[1]:  # nearer than that, a fit from no turn ends at the same place
        leads = shares[best] - shares[0]
        if leads.mean() <= SIGNIFICANT * leads.std(ddof=1) / math.sqrt(len(leads)):
            return 0.0
    square = round(turn / (math.pi / 2)) * math.pi / 2
    if square and abs(turn - square) < max(SQUARE_RAD, 2 * error):
        return math.pi if abs(square) == math.pi else square
    return turn


def _try_turns(first: Sweep, second: Sweep) -> Floats | None:
    """For each trial turn: the share of points that fit, and the turn that the fit implies."""
    assert first.odometry is not None and second.odometry is not None
    centre, laser = np.zeros(2), np.append(first.origin, 0.0)
    old, new = (outline_of(thinned(s.points - s.origin, centre), centre) for s in (first, second))
    if min(len(old), len(new)) < LEAST_POINTS:
        return None
    x, y, turn = geometry.between(
        *(geometry.compose(o, laser) for o in (first.odometry, second.odometry))
    )
    surface, travel, rows = PlanarSurface(old), complex(x, y), []
    for moved in travel * np.exp(-1j * TURNS):
        guess = np.array([moved.real, moved.imag, turn])
        fit = surface.fit(new, guess, PRIOR)
        implied = np.angle(travel * complex(*fit.pose[:2]).conjugate())
        held = np.append(guess[:2], fit.pose[2])
        rows.append((surface.grade(new, held)[0].mean(), implied))
    return np.array(rows)
