"""Glass walls, found by their specular returns.

Glass returns only the beams that meet it nearly head-on. So a scan shows it as a small flat spot in
front of the background, at the foot of the perpendicular from the laser. A post stays where it is
when the laser moves on, whereas the spot slides along the pane, and so traces it out.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from graphslam.arrays import Floats
from graphslam.scans.dynamic import FLAT_M, Foreground

NEAREST_M, FARTHEST_M = 0.4, 8.0  # nearer spots are parts of the robot; farther ones are too faint
LONGEST_STEP_M = 1.5  # between two scans; a longer gap could hide an open door
SLACK_M, SLACK_SHARE = 0.04, 0.1  # off the pane's line: range noise, and a share of the step
LAG_SHARE = 0.5  # of the laser's step along the pane, by which the spot's may differ; a post's is 1
LEAST_STEPS, SHORTEST_M = 3, 0.6  # of a pane; clutter and legs line up by chance for less
MOST_SPOTS = 500  # a scan with more is noise, or is not in the order of its beams


def panes(fans: Sequence[Floats]) -> Iterator[Floats]:
    """Yield pieces of glass as (x1, y1, x2, y2, the normal's angle).

    Each fan is a laser's position and then its hits, in the map, in the order of the run.
    """
    trails: dict[int, list[Floats]] = {}  # by the spot that each ends in
    for (old_laser, old), (laser, spots) in itertools.pairwise(map(_spots, fans)):
        longer = {
            new: [*trails.pop(before, []), piece]
            for before, new, piece in _slides(old, spots, old_laser, laser)
        }
        yield from _long_enough(trails)
        trails = longer
    yield from _long_enough(trails)


def _spots(fan: Floats) -> tuple[Floats, Floats]:
    objects = Foreground.of(fan[1:], fan[0], wall_slope=0.0)
    beams = objects.centres - fan[0]
    ranges_m = np.hypot(*beams.T)
    flat = [
        k
        for k in np.flatnonzero((ranges_m > NEAREST_M) & (ranges_m < FARTHEST_M))[:MOST_SPOTS]
        if (objects.points[slice(*objects.spans[k])] @ beams[k]).std() < FLAT_M * ranges_m[k]
    ]
    return fan[0], objects.centres[flat]


def _slides(
    old: Floats, new: Floats, old_laser: Floats, laser: Floats
) -> Iterator[tuple[int, int, Floats]]:
    """Yield the pairs of nearest spots that moved as a reflection does."""
    if not (len(old) and len(new)):
        return
    gaps_m = np.linalg.norm(old[:, None] - new, axis=2)
    for before, after in enumerate(gaps_m.argmin(axis=1).tolist()):
        if gaps_m[before, after] > LONGEST_STEP_M or gaps_m[:, after].argmin() != before:
            continue
        beam = complex(*(new[after] - laser))
        normal = beam / abs(beam)
        # Real parts are along the beam, and imaginary ones along the pane.
        slid, moved = (complex(*v) / normal for v in (new[after] - old[before], laser - old_laser))
        in_line = abs(slid.real) < SLACK_M + SLACK_SHARE * abs(slid.imag)
        if in_line and abs(slid.imag - moved.imag) < SLACK_M + LAG_SHARE * abs(moved.imag):
            yield before, after, np.array([*old[before], *new[after], np.angle(normal)])


def _long_enough(trails: dict[int, list[Floats]]) -> Iterator[Floats]:
    for trail in trails.values():
        if len(trail) >= LEAST_STEPS and math.dist(trail[0][:2], trail[-1][2:4]) >= SHORTEST_M:
            yield from trail
