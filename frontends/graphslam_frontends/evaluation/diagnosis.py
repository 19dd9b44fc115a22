"""Notice a large error that a slip in the files explains: another clock, unit or handedness.

Each check undoes one such slip, and speaks if that removes most of the error. None changes a score.
"""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam_frontends.evaluation.pairing import Lineup, Pairing

_BETTER = 3  # a cure must shrink the error this many times; one fitted number does not, by chance
_FEWEST_PAIRS = 8  # with fewer, it does
_ROUNDING_M = 1e-3  # a smaller error needs no explanation
_OTHER_UNIT = 1.5  # no odometer's scale is off by this factor; a foot is 3.3
_SAMPLED_ROWS = 200  # enough to compare two errors, and it keeps the search under 0.1 s
_SHIFTS, _FINER_SHIFTS, _ZOOMS = 101, 9, 8  # the last grid is 4^8 times finer than the first


def diagnose(pairing: Pairing, estimate: Floats, expected: Floats) -> list[str]:
    """`estimate` and `expected` are the paired positions, in two or three columns."""
    error_m = _misfit(estimate, expected)
    if len(expected) < _FEWEST_PAIRS or error_m <= _ROUNDING_M:
        return []
    sizes = [float(np.linalg.norm(p - p.mean(axis=0))) for p in (estimate, expected)]
    if min(sizes) > 0 and max(sizes) > _OTHER_UNIT * min(sizes):
        cured_m = _misfit(estimate * sizes[1] / sizes[0], expected) * max(1, sizes[0] / sizes[1])
        if _BETTER * cured_m < error_m:
            return [
                f"the path is {sizes[0] / sizes[1]:.4g} times the truth's size; check that both "
                "are in metres, and that their clocks run alike"
            ]
    if _BETTER * _misfit(estimate[:, ::-1], expected) < error_m:
        return ["the path's mirror image fits far better; check the order and signs of the axes"]
    return _timing(pairing, expected.shape[1])


def _timing(pairing: Pairing, d: int) -> list[str]:
    path, truth = pairing.path, pairing.truth
    inside = np.flatnonzero(path.covers(truth.places))
    rows = inside[:: max(1, len(inside) // _SAMPLED_ROWS)]
    places, expected = truth.places[rows], truth.poses[rows, :d]
    estimate, floor_m = path.positions_at(places)[:, :d], _interpolation_error(path, places)

    def gain(moved: Floats) -> float:
        """How many times better the path fits at other places, over the same rows of the truth."""
        kept = (path.places[0] <= moved) & (moved <= path.places[-1])
        if kept.sum() < max(_FEWEST_PAIRS, len(rows) / 2):
            return 0.0
        cured_m = _misfit(path.positions_at(moved[kept])[:, :d], expected[kept])
        return _misfit(estimate[kept], expected[kept]) / (cured_m + floor_m + _ROUNDING_M / _BETTER)

    shifts = np.linspace(path.places[0] - places[-1], path.places[-1] - places[0], _SHIFTS)
    step, ends = shifts[1] - shifts[0], path.places[[0, -1]] - truth.places[[0, -1]]
    shift = max([0.0, *ends, *shifts], key=lambda shift: gain(places + shift))
    for _ in range(_ZOOMS):
        shifts = shift + np.linspace(-step, step, _FINER_SHIFTS)
        shift, step = max(shifts, key=lambda shift: gain(places + shift)), shifts[1] - shifts[0]
    shifted = gain(places + shift)
    stretched = gain(np.interp(places, truth.places[[0, -1]], path.places[[0, -1]]))
    if max(shifted, stretched) <= _BETTER:
        return []
    what = {"time": "times", "id": "ids", "row": "rows"}[pairing.by]
    if stretched > _BETTER * shifted:
        return [
            f"the path fits far better when its first and last rows are laid on the truth's, so "
            f"their {what} probably count at different rates; give both their times in seconds"
        ]
    amount = f"{-shift:+.4g} s" if pairing.by == "time" else f"{-shift:+.0f}"
    return [
        f"the path fits far better with its {what} shifted by {amount}, so the two are probably "
        "paired wrongly; shift one"
    ]


def _misfit(points: Floats, targets: Floats) -> float:
    """Return the root mean square distance that the best rigid fit leaves."""
    fitted = geometry.transform(geometry.align(targets, points), points)
    return float(np.sqrt(np.mean(np.sum((fitted - targets) ** 2, axis=1))))


def _interpolation_error(path: Lineup, places: Floats) -> float:
    """A chord misses its arc by an eighth of the second difference of the positions."""
    if len(path.rows) < 3 or np.isin(places, path.places).all():
        return 0.0
    return float(np.linalg.norm(np.diff(path.poses[:, :3], 2, axis=0), axis=1).mean() / 8)
