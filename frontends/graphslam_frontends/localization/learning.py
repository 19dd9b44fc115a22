"""Fit the beam model to a recording in its map."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.model.errors import InputError
from graphslam.occupancy import OccupancyGrid
from graphslam_frontends.logs import Scan
from graphslam_frontends.models.beam import BeamModel
from graphslam_frontends.models.distance_field import DistanceField

MOST_SCANS = 400  # with their 100,000 beams or so, more would not change a parameter by 2%
LEAST_RETURNS = 1000  # fewer leave the rarer causes with a handful of readings


def fit_beam_model(grid: OccupancyGrid, scans: Iterable[Scan], poses: Floats) -> BeamModel:
    """Fit by EM. `poses` has a row for each scan, which is NaN where the pose is not known."""
    ranges, expected = range_pairs(grid, scans, poses)
    returns = ranges[np.isfinite(ranges)]
    if len(returns) < LEAST_RETURNS:
        raise InputError(
            f"only {len(returns):,} beams returned while the robot had a fix, and a beam model "
            f"takes {LEAST_RETURNS:,} to learn; use a longer recording, or give its start pose"
        )
    # Scans do not state the sensor's range, so that is taken as just over the longest return.
    return replace(BeamModel(), max_range_m=1.001 * float(returns.max())).fitted(ranges, expected)


def range_pairs(grid: OccupancyGrid, scans: Iterable[Scan], poses: Floats) -> tuple[Floats, Floats]:
    """Return the measured and the predicted ranges of scans from all along the path."""
    field, known = DistanceField(grid), np.flatnonzero(np.isfinite(poses).all(axis=1))
    chosen, pairs = set(known[:: 1 + len(known) // MOST_SCANS].tolist()), [np.empty((2, 0))]
    for row, scan in enumerate(scans):
        if row in chosen:
            laser = field.in_cells(geometry.compose(poses[row], np.append(scan.origin, 0)))
            valid = scan.ranges > 0
            pairs.append(np.array([scan.ranges[valid], *field.ranges_m(laser, scan.angles[valid])]))
    measured, expected = np.hstack(pairs)
    return measured, expected
