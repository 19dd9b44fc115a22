"""Seeded runs of the kinds that mislead a scan matcher. Building and laser vary too."""

from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam_frontends.logs import Scan
from tests import rooms

RIGHT_M = 0.3  # at any scan, with no alignment
# Where the recorded cases end. In the bare corridor, no end is right without a warning.
CASE_ENDS = {
    "door-opens": (5.5, 4.0),
    **dict.fromkeys(["towed-cart", "operator-legs", "wheel-slip", "zero-stamps-leap"], (28, 0)),
    "bare-corridor": None,
}


@dataclass
class Run:
    poses: np.ndarray
    scans: list
    bare: range = range(0)
    """The scans that cannot show the travel."""

    def error_m(self, result):
        path = geometry.compose(self.poses[0], result.graph.path()[2])
        return np.hypot(*(path - self.poses)[:, :2].T).max()

    def verdict(self, result):
        """It is right to name a bare stretch, and else to follow the path."""
        named = {k for d in result.doubts for k in range(d.first_scan, d.last_scan + 1)}
        if self.bare:
            right = len(named.intersection(self.bare)) > 0.8 * len(self.bare)
        else:
            right = self.error_m(result) <= RIGHT_M
        return "right" if right else "warned" if named else "silent"


def door(rng):
    """The robot waits at a door, which opens at once or swings, onto a corridor."""
    depth, left, right = rng.uniform(3, 6), *rng.uniform(1.5, 3, 2)
    half, across, side = rng.uniform(0.45, 0.9), rng.uniform(1.6, 3), rng.choice([-1, 1])
    far = depth + across
    room = [(depth, half), (depth, left), (-2, left), (-2, -right), (depth, -right), (depth, -half)]
    hall = [(depth, -half), (depth, -7), (far, -7), (far, 7), (depth, 7), (depth, half)]
    world = np.vstack([_line(room), _line(hall), rooms.walls(rooms.box(1, left - 0.6, 0.6, 0.6))])
    before = rooms.drive([(0, 0), (depth - rng.uniform(0.3, 0.8), 0)], _step_m(rng))
    middle = depth + across / 2
    after = rooms.drive([before[-1, :2], (middle, 0), (middle, 4 * side)], _step_m(rng))
    poses = np.vstack([before, [before[-1]] * 15, after])
    swing = np.clip((np.arange(len(poses)) - len(before) - 2) / rng.choice([1, 5, 12]), 0, 1)

    def leaf(k):
        angle = swing[k] * np.pi * 0.97
        return [[depth, half, depth + 2 * half * np.sin(angle), half - 2 * half * np.cos(angle)]]

    return Run(poses, _scans(rng, world, poses, _odometry(rng, poses, rng.choice([0, 1])), leaf))


def load(rng):
    """A cart is towed or a pallet carried: from the start, or from where it stood in the way."""
    world, poses = _corridor(rng)
    gap, width, length = rng.uniform(0.35, 1), rng.uniform(0.5, 1.1), rng.uniform(0.5, 1)
    towed = rng.random() < 0.5
    outline = np.array(rooms.box(-gap - length if towed else gap, -width / 2, length, width))
    first = 0 if towed or rng.random() < 0.5 else rng.integers(10, len(poses) // 3)

    def cart(k):
        return rooms.walls(geometry.transform(poses[max(k, first)], outline))

    return Run(poses, _scans(rng, world, poses, _odometry(rng, poses), cart, round_view=towed))


def follower(rng):
    """Someone walks behind or ahead of the robot, which has odometry in half of the runs."""
    world, poses = _corridor(rng)
    place = np.array([rng.choice([-1, 1]) * rng.uniform(0.6, 1.5), rng.uniform(-0.3, 0.3)])
    stride_m, sway_m = rng.uniform(0, 0.2), rng.uniform(0, 0.15)
    first = rng.choice([0, rng.integers(len(poses) // 2)])
    leg = 0.07 * np.column_stack([f(np.arange(8) * np.pi / 4) for f in (np.cos, np.sin)])

    def legs(k):
        body = place + sway_m * np.sin([k / 7, k / 11])
        feet = [body + side * np.array([stride_m * np.sin(k), 0.11]) for side in (1, -1)]
        return rooms.walls(*(geometry.transform(poses[k], leg + f) for f in feet))[
            : 16 * (k >= first)
        ]

    odometry = _odometry(rng, poses) if rng.random() < 0.5 else None
    return Run(poses, _scans(rng, world, poses, odometry, legs, round_view=place[0] < 0))


def slip(rng):
    """The wheels turn for 1 to 5 m, while the robot stands or creeps."""
    world, poses = _corridor(rng)
    steps = geometry.between(poses[:-1], poses[1:])
    at, count = rng.integers(15, len(poses) // 3), int(rng.uniform(1, 5) / steps[0, 0])
    creep = rng.choice([0, rng.uniform(0, 0.4)])
    covered = round(creep * count)
    covered = min(covered, np.argmax(np.append(steps[at:, 2], 1) != 0))
    slow = np.linspace(poses[at], poses[at + covered], count + 1)
    wheels = [poses[0]]
    for step in [*steps[:at], *[steps[0]] * count, *steps[at + covered :]]:
        wheels.append(geometry.compose(wheels[-1], step))
    poses = np.vstack([poses[:at], slow, poses[at + covered + 1 :]])
    return Run(poses, _scans(rng, world, poses, _odometry(rng, np.array(wheels))))


def corridor(rng):
    """The robot changes its speed, or its wheels slip, where the laser sees only two bare walls."""
    reach_m, bare_m, width = rng.uniform(4, 8), rng.uniform(5, 10), rng.uniform(1.5, 3)
    length = 2 * reach_m + bare_m
    wheels = rooms.drive([(0, 0), (length - 4, 0)], _step_m(rng))
    poses, middle = wheels.copy(), len(wheels) // 2
    poses[middle:, 0] -= np.minimum(wheels[middle:, 0] - wheels[middle, 0], 2) * rng.uniform(0.3, 1)
    world = rooms.walls(rooms.box(-2, -width / 2, length, width))
    odometry = _odometry(rng, wheels) if rng.random() < 0.5 else None
    bare = np.flatnonzero(np.abs(poses[:, 0] + 2 - length / 2) < bare_m / 2)
    scans = _scans(rng, world, poses, odometry, reach_m=reach_m)
    return Run(poses, scans, range(bare[0], bare[-1]))


KINDS = door, load, follower, slip, corridor


def _step_m(rng):
    return rng.uniform(0.06, 0.15)


def _line(corners):
    return np.hstack([corners[:-1], corners[1:]]).astype(float)


def _corridor(rng):
    """Walls with the recesses of doors. Half of the corridors turn a corner."""
    half, length = rng.uniform(0.9, 1.5), rng.uniform(12, 18)
    way = [(0, 0), (length, 0)]
    corners = [(-2.5, -half), (length + 3, -half), (length + 3, half), (-2.5, half)]
    if rng.random() < 0.5:
        x, y = 0.7 * length, 0.3 * length
        way = [(0, 0), (x, 0), (x, y)]
        corners[1:3] = (x + half, -half), (x + half, y + 3), (x - half, y + 3), (x - half, half)
    outline, depth = [], rng.uniform(0.12, 0.4)
    for start, end in zip(np.array(corners), np.roll(corners, -1, axis=0), strict=True):
        span = np.hypot(*(end - start))
        along, at = (end - start) / span, rng.uniform(1, 4)
        out = depth * np.array([along[1], -along[0]])
        outline.append(start)
        while at < span - 2.5:
            a, b = start + at * along, start + (at + rng.uniform(0.8, 1.1)) * along
            outline += [a, a + out, b + out, b]
            at += rng.uniform(2.5, 5.5)
    return rooms.walls(outline), rooms.drive(way, _step_m(rng))


def _odometry(rng, poses, noise=1):
    if not noise:
        return poses
    return rooms.odometry_of(poses, rng, rng.uniform(0.985, 1.015), rng.uniform(-0.01, 0.01))


def _scans(rng, world, poses, odometry, moving=None, *, round_view=False, reach_m=None):
    field, beams = [(360, 360), (270, 540), (180, 181)][0 if round_view else rng.integers(3)]
    angles = np.radians(np.linspace(-field / 2, field / 2, beams, endpoint=field < 360))
    reach_m, noise_m = reach_m or rng.choice([8, 12, 30]), rng.uniform(0.005, 0.02)
    scans = []
    for k, pose in enumerate(poses):
        seen = np.vstack([world, moving(k)]) if moving else world
        ranges = rooms.cast(seen, pose, angles, reach_m) + rng.normal(size=beams) * noise_m
        scans.append(
            Scan(k / 5, ranges, angles, odometry=None if odometry is None else odometry[k])
        )
    return scans


def recording_in(case):
    return case / "bag" if (case / "bag").exists() else case / "run.clf"
