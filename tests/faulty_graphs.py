"""Seeded graphs with false factors of every sort, for robust solves.

Each generator takes a seed and a dimension. With `faulty=False` it makes no false factor.
"""

from typing import NamedTuple

import numpy as np

import graphslam
from graphslam import Graph, Kind, Trust, geometry
from graphslam.geometry import retract

SIGMA_M, SIGMA_RAD = 0.02, 0.005
WRONG_M = 0.3  # RMSE from the solution of the true factors, beyond which a map is wrong


class Faulty(NamedTuple):
    graph: Graph
    truth: np.ndarray
    false: np.ndarray


class Drive:
    """Laps of an uneven loop, each a little off the last, in steps of about a metre."""

    def __init__(self, seed, dimension, laps=3):
        self.rng = rng = np.random.default_rng([seed, dimension])
        self.d, self.lap = dimension, int(rng.integers(40, 80))
        self.count, self.graph = laps * self.lap, Graph(dimension)
        angle, phases = 2 * np.pi * np.arange(self.count + 1) / self.lap, rng.uniform(0, 7, 3)
        radius = self.lap / 6.5 * (1 + 0.2 * np.sin(2 * angle + phases[0]))
        radius += 0.2 * np.sin(0.37 * angle + phases[1])
        x, y = radius * np.cos(angle), radius * np.sin(angle)
        self.truth = np.column_stack([x[:-1], y[:-1], np.arctan2(np.diff(y), np.diff(x))])
        self.sigmas = np.array([SIGMA_M] * dimension + [SIGMA_RAD] * (2 * dimension - 3))
        if dimension == 3:
            self.truth = self.moved(geometry.to_3d(self.truth), [0, 0, 0, 0.03, 0.03, 0])
            self.truth[:, 2] = np.sin(angle[:-1] + phases[2])

    def moved(self, poses, sigmas):
        return retract(poses, sigmas * self.rng.normal(size=(len(poses), len(self.sigmas))))

    def seen(self, first, second):
        return self.moved(geometry.between(self.truth[first], self.truth[second]), self.sigmas)

    def planar(self, *motion):
        return np.array(motion) if self.d == 2 else geometry.to_3d(np.array(motion))

    def odometry(self, wrong=(), error=None):
        """Add all steps, of which some end with an error, and return the ids of those."""
        poses, wrong = np.arange(self.count - 1), list(wrong)
        steps = self.seen(poses, poses + 1)
        if wrong:
            steps[wrong] = geometry.compose(steps[wrong], error)
        return self.graph.add_odometry(poses, poses + 1, steps, sigmas=self.sigmas)[wrong]

    def slip(self, faulty, steps=1):
        """The wheels spin, or the robot is turned, somewhere after the first lap's start."""
        first, sign = self.rng.integers(10, self.count - 25), self.rng.choice([-1, 1])
        spin, turn = self.rng.uniform(1, 3), sign * self.rng.uniform(0.3, 1)
        error = self.planar(*[(spin, 0, 0), (0, 0, turn), (spin, 0, turn)][self.rng.integers(3)])
        return self.odometry(range(first, first + steps * faulty), error)

    def closures(self, every=1):
        first = np.arange(0, self.count - self.lap, every)
        second = first + self.lap
        self.graph.add_relative_pose(first, second, self.seen(first, second), sigmas=self.sigmas)

    def far_pairs(self, count, length=1):
        """Return stretches of poses that are at least a tenth of a lap apart."""
        first = self.rng.integers(0, self.count - length, count)
        apart = self.rng.integers(self.lap // 10 + 1, self.lap * 9 // 10, count)
        second = (first + apart) % (self.count - self.lap)
        return [(ends[:, None] + np.arange(length)).ravel() for ends in (first, second)]

    def spoil(self, values, share, least, most):
        """Move a share of the rows by some distance, and return which."""
        wrong = self.rng.random(len(values)) < share
        ways = self.rng.normal(size=values[wrong].shape)
        ways = np.abs(ways) if values.shape[1] == 1 else ways
        lengths = self.rng.uniform(least, most, (len(ways), 1))
        values[wrong] += lengths * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        return wrong

    def fixes(self, share):
        points = self.truth[:, : self.d] + self.rng.normal(0, 0.2, (self.count, self.d))
        wrong = self.spoil(points, share, 3, 30)
        poses = np.arange(self.count)
        return self.graph.add_factors(Kind.POSITION_PRIOR, poses, None, points, sigmas=0.2)[wrong]

    def beacons(self, count):
        spots = self.rng.uniform(-20, 20, (count, self.d))
        poses, beacons = np.divmod(np.arange(count * self.count), count)
        return spots, poses, beacons

    def done(self, *false):
        return Faulty(self.graph, self.truth, np.concatenate([np.empty(0, np.uint64), *false]))


def wheel_slip(seed, dimension, faulty=True):
    drive = Drive(seed, dimension)
    false = drive.slip(faulty)
    drive.closures()
    return drive.done(false)


def long_slip(seed, dimension, faulty=True):
    drive = Drive(seed, dimension)
    false = drive.slip(faulty, int(drive.rng.integers(2, 5)))
    drive.closures()
    return drive.done(false)


def slip_and_false_closures(seed, dimension, faulty=True):
    drive = Drive(seed, dimension)
    slip = drive.slip(faulty)
    drive.closures()
    if not faulty:
        return drive.done()
    first, second = drive.far_pairs(30)
    claims = drive.moved(drive.seen(first, first), 20 * drive.sigmas)
    false = drive.graph.add_relative_pose(first, second, claims, sigmas=drive.sigmas)
    return drive.done(slip, false)


def slip_under_gps(seed, dimension, faulty=True):
    drive = Drive(seed, dimension, laps=2)
    first, error = drive.rng.integers(20, drive.count - 20), drive.planar(4, 0, 0.5)
    return drive.done(drive.odometry([first] * faulty, error), drive.fixes(0))


def false_link_between_runs(seed, dimension, faulty=True):
    drive = Drive(seed, dimension)
    gap = drive.rng.integers(drive.lap, 2 * drive.lap)
    jump = drive.planar(*drive.rng.uniform(-20, 20, 2), drive.rng.uniform(-3, 3))
    false = drive.odometry([gap] * faulty, jump)
    drive.closures(every=2)
    return drive.done(false)


def odometry_reset(seed, dimension, faulty=True):
    """Among landmarks, the odometry jumps back to where it began."""
    drive = Drive(seed, dimension, laps=1)
    last = drive.rng.integers(10, drive.count - 10)
    false = drive.odometry([last] * faulty, geometry.between(drive.truth[last + 1], drive.truth[0]))
    spots, poses, landmarks = drive.beacons(4)
    points = geometry.transform(geometry.inverse(drive.truth[poses]), spots[landmarks])
    points += drive.rng.normal(0, 0.05, points.shape)
    drive.graph.add_factors(Kind.POINT, poses, landmarks, points, sigmas=0.05)
    return drive.done(false)


def false_ranges(seed, dimension, faulty=True):
    """Reflections lengthen a fifth of the ranges to surveyed beacons."""
    drive = Drive(seed, dimension, laps=1)
    drive.odometry()
    spots, poses, beacons = drive.beacons(dimension + 2)
    drive.graph.add_landmarks(np.arange(len(spots)), spots, fixed=True)
    ranges = np.linalg.norm(drive.truth[poses, :dimension] - spots[beacons], axis=1)[:, None]
    ranges = np.abs(ranges + drive.rng.normal(0, 0.05, ranges.shape))
    wrong = drive.spoil(ranges, 0.2 * faulty, 1, 15)
    return drive.done(
        drive.graph.add_factors(Kind.RANGE, poses, beacons, ranges, sigmas=0.05)[wrong]
    )


def false_fixes(seed, dimension, faulty=True):
    drive = Drive(seed, dimension, laps=2)
    return drive.done(drive.odometry(), drive.fixes(0.3 * faulty))


def closures_of_position_only(seed, dimension, faulty=True):
    """They say nothing of the rotation, and what they state of it is arbitrary."""
    drive = Drive(seed, dimension)
    drive.odometry()
    true, turns = np.arange(drive.count - drive.lap), drive.sigmas == SIGMA_RAD
    first, second = drive.far_pairs(60 * faulty)
    claims = drive.seen(np.append(true, first), np.append(true + drive.lap, first))
    claims[:, dimension:] = drive.moved(claims, 2.0 * turns)[:, dimension:]
    ids = drive.graph.add_relative_pose(
        np.append(true, first),
        np.append(true + drive.lap, second),
        claims,
        information=np.diag(~turns / SIGMA_M**2),
    )
    return drive.done(ids[len(true) :])


def look_alike_groups(seed, dimension, faulty=True, slipping=False):
    """Three in five closures are false, in groups of ten that agree among themselves."""
    drive = Drive(seed, dimension)
    slip = drive.slip(faulty and slipping)
    drive.closures()
    if not faulty:
        return drive.done()
    first, second = drive.far_pairs(3 * drive.lap // 10, 10)
    shifts = geometry.compose(drive.truth[first[::10]], geometry.inverse(drive.truth[second[::10]]))
    twins = geometry.compose(np.repeat(shifts, 10, axis=0), drive.truth[second])
    claims = drive.moved(geometry.between(drive.truth[first], twins), drive.sigmas)
    false = drive.graph.add_relative_pose(first, second, claims, sigmas=drive.sigmas)
    return drive.done(slip, false)


def slip_and_look_alike_groups(seed, dimension, faulty=True):
    return look_alike_groups(seed, dimension, faulty, slipping=True)


GENERATORS = [
    wheel_slip,
    long_slip,
    slip_and_false_closures,
    slip_under_gps,
    false_link_between_runs,
    odometry_reset,
    false_ranges,
    false_fixes,
    closures_of_position_only,
    look_alike_groups,
    slip_and_look_alike_groups,
]


def error_m(result, faulty):
    """Return the RMSE from the minimum that the true factors reach from the truth."""
    graph = faulty.graph.copy()
    graph.add_poses(np.arange(len(faulty.truth)), faulty.truth)
    if len(faulty.false):
        graph.set_trust(faulty.false, Trust.MUTE)
    ours = geometry.position(result.poses.values)
    best = geometry.position(graphslam.optimize(graph, initialize=False).poses.values)
    if len(graph.factors.get(Kind.RELATIVE_POSE, ())) or Kind.POINT in graph.factors:
        ours = geometry.transform(geometry.align(best, ours), ours)
    return float(np.sqrt(np.mean(np.sum((ours - best) ** 2, axis=1))))
