"""The augmented MDP of coastal navigation (Roy and Thrun; Probabilistic Robotics, section 16.3).

The belief is summed up by its cell and its entropy. A level of entropy is named by the blind
distance: how far odometry alone takes a well localised robot before it is that uncertain.
"""

import math

import numpy as np

from graphslam.arrays import Floats
from graphslam_frontends.models.distance_field import DistanceField
from graphslam_frontends.models.motion import Drift
from graphslam_frontends.planning.value_iteration import GridMdp

BLIND_M = np.array([0, 0.5, 1, 2, 4, 7, 11, 16, 24, 40])  # the levels; at the last, it is lost
COST_PER_SIGMA_M = 3.0  # a metre driven with a σ of 1 m is as bad as this many more with none
RAYS = 48  # all round; a wall at the edge of the trusted range still meets several
TRUSTED_RANGE = 0.8  # of the laser's: further walls return too few beams to localise by
RAY_SIGMA_M = 0.3  # of a wall's distance by one ray; generous, as rays share the map's errors


def augmented(mdp: GridMdp, information: Floats) -> GridMdp:
    """Add levels of entropy, given the two eigenvalues of each cell's information in 1/m²."""
    _, sideways, heading = np.square(Drift().sigma_per_sqrt_m)
    fine_m = np.linspace(0, BLIND_M[-1], 1000)
    curve = sideways * fine_m + heading * fine_m**3 / 3  # the variance after each blind distance
    before = np.interp(BLIND_M, fine_m, curve)
    # The isotropic Gaussian with the entropy that is left after a scan.
    after = before / np.sqrt((1 + information[:, None] * before[:, None]).prod(axis=2))
    blind_m = np.interp(after, curve, fine_m)[:, :, None] + mdp.step_m * np.sqrt([1, 2])
    levels = np.interp(blind_m, BLIND_M, np.arange(len(BLIND_M))).astype(np.float32)
    return mdp._replace(rates=1 + COST_PER_SIGMA_M * np.sqrt(before), next_levels=levels)


def scan_information(field: DistanceField, positions: Floats, max_range_m: float) -> Floats:
    """Return the eigenvalues of what a scan tells of each position. Each hit fixes its normal."""
    poses = field.in_cells(np.pad(positions, ((0, 0), (0, 1)))) * [1, 1, 0]
    information = np.zeros((len(poses), 2, 2))
    for angle in np.arange(RAYS) * math.tau / RAYS:
        ranges = field.ranges_m(poses, np.array([angle]), TRUSTED_RANGE * max_range_m)[:, 0]
        hits = np.isfinite(ranges)
        # The distance to the wall has its gradient along the normal, but none in the wall itself.
        short = np.maximum(ranges[hits] / field.resolution_m - 3, 0)
        ends = poses[hits, :2] + short[:, None] * [math.cos(angle), math.sin(angle)]
        normals = np.column_stack(
            [field.at(ends + e)[0] - field.at(ends - e)[0] for e in np.eye(2)]
        )
        normals /= np.hypot(*normals.T).clip(1e-9)[:, None]
        information[hits] += normals[:, :, None] * normals[:, None] / RAY_SIGMA_M**2
    return np.linalg.eigvalsh(information).clip(0)
