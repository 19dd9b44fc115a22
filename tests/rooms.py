"""A simulated laser among walls. A wall is a row (x1, y1, x2, y2)."""

import numpy as np

from graphslam import geometry
from graphslam_frontends.logs import Scan


def walls(*polygons):
    """Each polygon is a closed list of corners."""
    return np.vstack([np.hstack([p, np.roll(p, -1, axis=0)]) for p in polygons]).astype(float)


def box(x, y, width, height):
    return [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]


L_ROOM = walls([(-2, -2), (8, -2), (8, 1.5), (2, 1.5), (2, 6), (-2, 6)], box(5, -2, 0.6, 0.7))
L_TOUR = [(0, 0), (6, 0), (0, 0.2), (0, 4.5)]


def cast(world, pose, angles, max_range_m=30.0):
    """Return the true range of each beam from a pose, or infinity."""
    beams = np.column_stack([np.cos(pose[2] + angles), np.sin(pose[2] + angles)])[:, None]
    starts, spans = world[:, :2] - pose[:2], world[:, 2:] - world[:, :2]

    def cross(a, b):
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    with np.errstate(all="ignore"):
        ranges, along = (cross(starts, side) / cross(beams, spans) for side in (spans, beams))
    ranges = np.where((ranges > 0) & (along >= 0) & (along <= 1), ranges, np.inf).min(axis=1)
    return np.where(ranges < max_range_m, ranges, np.inf)


def drive(corners, step_m=0.16, step_rad=0.16):
    """Return the poses of a robot that goes straight to each corner, and turns on the spot."""
    poses = [np.array([*corners[0], 0.0])]
    for corner in corners[1:]:
        way = np.subtract(corner, poses[-1][:2])
        turn = geometry.wrap(np.arctan2(way[1], way[0]) - poses[-1][2])
        for move, count in (
            ([0, 0, turn], abs(turn) / step_rad),
            ([*way, 0], np.hypot(*way) / step_m),
        ):
            count = int(np.ceil(count))
            poses += list(poses[-1] + np.outer(np.arange(1, count + 1) / max(count, 1), move))
    return np.array(poses)


def odometry_of(poses, rng, scale=1.0, veer_rad_per_m=0.01):
    readings = [np.array([3.0, -4.0, 1.0])]
    for motion in geometry.between(poses[:-1], poses[1:]):
        error = [0, 0, veer_rad_per_m * motion[0]] + rng.normal(size=3) * 0.002
        readings.append(geometry.compose(readings[-1], motion * [scale, scale, 1] + error))
    return np.array(readings)


def scans_of(world, poses, rng, *, odometry=None, noise_m=0.01, max_range_m=30.0, beams=240):
    """A laser with a field of 270°, ten times a second."""
    angles = np.radians(np.linspace(-135, 135, beams))
    return [
        Scan(
            100 + k / 10,
            cast(world, pose, angles, max_range_m) + rng.normal(size=beams) * noise_m,
            angles,
            odometry=None if odometry is None else odometry[k],
        )
        for k, pose in enumerate(poses)
    ]


def write_carmen(path, scans):
    lines = []
    for scan in scans:
        pose = " ".join(map(str, np.zeros(3) if scan.odometry is None else scan.odometry))
        start, step = scan.angles[0], scan.angles[1] - scan.angles[0]
        ranges = " ".join(f"{r:.3f}" for r in scan.ranges.clip(0, 80))
        lines.append(
            f"ROBOTLASER1 0 {start} {step * len(scan.angles)} {step} 80 0.01 0 {len(scan.angles)} "
            f"{ranges} 0 {pose} {pose} 0 0 0 0 0 {scan.stamp_s:.6f} robot 0\n"
        )
    path.write_text("".join(lines))
    return path
