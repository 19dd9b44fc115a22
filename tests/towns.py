"""A simulated spinning lidar among boxes, with known truth."""

import numpy as np

from graphslam import geometry
from graphslam_frontends.logs import Cloud


def loop(count, radius_m, laps=1.0):
    """Poses round a circle, on a vehicle that sways."""
    turn = np.linspace(0, 2 * np.pi * laps, count)
    position = [radius_m * np.sin(turn), radius_m * (1 - np.cos(turn)), 0.2 * np.sin(3 * turn)]
    sway = [0.03 * np.sin(7 * turn), 0.03 * np.sin(5 * turn)]
    return geometry.from_euler(np.column_stack([*position, *sway, turn]))


def town(rng, poses, count):
    """Boxes as rows of centre, half sizes and heading: the ground, and others beside the path."""
    beside = poses[rng.integers(len(poses), size=6 * count), :2] + rng.normal(0, 12, (6 * count, 2))
    halves = rng.uniform(0.15, 1, (len(beside), 3)) * rng.choice([1, 2, 4], (len(beside), 1))
    gaps = np.linalg.norm(beside[:, None] - poses[:, :2], axis=2).min(axis=1)
    boxes = np.column_stack([beside, halves[:, 2] - 1.8, halves, rng.uniform(0, 7, len(beside))])
    clear = gaps > np.linalg.norm(halves[:, :2], axis=1) + 1.5
    return np.vstack([[0, 0, -2.8, 1e4, 1e4, 1, 0], boxes[clear][:count]])


def corridor():
    """A floor, a ceiling and two walls along x."""
    return np.array(
        [
            [0, 0, -2, 1e4, 9, 1, 0],
            [0, 0, 2.5, 1e4, 9, 1, 0],
            [0, -3, 0, 1e4, 1, 9, 0],
            [0, 3, 0, 1e4, 1, 9, 0],
        ]
    )


def sweep(rng, boxes, pose, *, rings=16, beams=240, range_m=40, noise_m=0.02, tilt_rad=0.0):
    """The points that a lidar reports, whose rings all point `tilt_rad` higher than it believes."""
    elevations, azimuths = np.meshgrid(
        np.radians(np.linspace(-22, 12, rings)),
        np.linspace(0, 2 * np.pi, beams, endpoint=False) + rng.uniform(0, 2 * np.pi / beams),
    )
    believed, real = (
        geometry.from_polar(np.stack([np.ones_like(e), azimuths, e], axis=-1).reshape(-1, 3))
        for e in (elevations, elevations + tilt_rad)
    )
    rays, ranges = geometry.rotate(pose, real), np.full(len(real), np.inf)
    near = np.linalg.norm(boxes[:, :3] - pose[:3], axis=1) < range_m + boxes[:, 3:6].sum(axis=1)
    for box in boxes[near]:
        axes = geometry.rotation_matrix(geometry.to_3d(np.array([0, 0, box[6]])))
        start, inverse = ((pose[:3] - box[:3]) @ axes)[:, None], 1 / (axes.T @ rays.T)
        faces = (-box[3:6, None] - start) * inverse, (box[3:6, None] - start) * inverse
        entry, leave = np.minimum(*faces).max(axis=0), np.maximum(*faces).min(axis=0)
        ranges = np.where((entry > 0) & (entry < leave), np.minimum(ranges, entry), ranges)
    hit = ranges < range_m
    return believed[hit] * (ranges[hit] + rng.normal(0, noise_m, hit.sum()))[:, None]


def drive(rng, boxes, poses, **lidar):
    for index, pose in enumerate(poses):
        yield Cloud(index / 10, sweep(rng, boxes, pose, **lidar))
