"""Clouds that a planar laser made, which are mapped as scans."""

import itertools
from collections.abc import Iterable

import numpy as np

from graphslam.arrays import Floats

THICKNESS_M = 0.02  # of a planar cloud: a driver computes z, so it has rounding and no noise
LEAST_POINTS = 30  # fewer may lie level by chance
SAMPLED_CLOUDS = 5  # a sensor does not change its kind, so the first few decide


def are_planar(clouds: Iterable[Floats]) -> bool:
    """Whether the points lie level with the sensor, or above the robot's origin as a laser does.

    Level points below it are a 3D sensor's view of open ground.
    """
    full = (points[:, 2] for points in clouds if len(points) >= LEAST_POINTS)
    level = (
        np.ptp(heights) < THICKNESS_M and heights.min() > -THICKNESS_M
        for heights in itertools.islice(full, SAMPLED_CLOUDS)
    )
    return bool(next(level, False)) and all(level)


def as_beams(points: Floats) -> tuple[Floats, Floats]:
    """Return ranges and angles, anticlockwise."""
    angles = np.arctan2(points[:, 1], points[:, 0])
    order = np.argsort(angles, kind="stable")
    return np.hypot(points[order, 0], points[order, 1]), angles[order]
