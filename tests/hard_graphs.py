"""Seeded graphs on which one start is unsafe. Each maker returns the graph, and it at the truth."""

from functools import partial

import numpy as np

import graphslam
from graphslam import Graph, geometry

UTM, EARTH_CENTRED = np.array([451_234.0, 5_412_345.0]), np.array([4.03e6, 3.1e5, 4.92e6])


class Drive:
    """Robots' true paths with noisy odometry. Makers add what else they measure."""

    def __init__(self, seed, dimension):
        self.rng, self.d, self.graph = np.random.default_rng(seed), dimension, Graph(dimension)
        self.poses, self.landmarks = np.empty((0, geometry.POSE_SIZE[dimension])), None

    def anywhere(self, spread_m, origin=0.0, tilt=0.0):
        pose = np.append(
            origin + self.rng.normal(0, spread_m, self.d), self.rng.uniform(-np.pi, np.pi)
        )
        if self.d == 2:
            return pose
        return geometry.from_euler(np.insert(pose, 3, self.rng.normal(0, tilt, 2))[None])[0]

    def drive(self, start, turns, step_m=1.0, sigma_rad=0.01, climb=0.0):
        """Add a robot that turns by these angles, and return its poses' ids."""
        b, count = geometry.TANGENT_SIZE[self.d], len(turns)
        tangents = np.zeros((count, b))
        tangents[:, 0], tangents[:, -1] = step_m, turns
        if self.d == 3:
            tangents[:, 2] = climb * step_m * np.sin(np.arange(count) / self.rng.uniform(4, 12))
        path = [start]
        for tangent in tangents:
            path.append(geometry.retract(path[-1], tangent))
        path, ids = np.array(path), len(self.poses) + np.arange(count + 1)
        sigmas = np.array([0.03 * step_m] * self.d + [sigma_rad] * (b - self.d))
        motions = geometry.retract(
            geometry.between(path[:-1], path[1:]), self.noise(sigmas, (count, b))
        )
        self.graph.add_odometry(ids[:-1], ids[1:], motions, sigmas=sigmas)
        self.poses = np.vstack([self.poses, path])
        return ids

    def wandering(self, count, straight=0):
        turns = np.repeat(self.rng.normal(0, 0.15, count // 10 + 1), 10)[:count]
        return turns * (np.arange(count) >= straight)

    def scatter(self, count, margin_m):
        places = self.poses[:, : self.d]
        self.landmarks = self.rng.uniform(
            places.min(0) - margin_m, places.max(0) + margin_m, (count, self.d)
        )

    def sightings(self, reach_m=np.inf, least=1):
        """Return poses, landmarks and exact polar coordinates."""
        polar = geometry.to_polar(
            geometry.transform(geometry.inverse(self.poses)[:, None], self.landmarks)
        )
        near = (polar[..., 0] < reach_m) & (polar[..., 0] > 0.7)
        seers, seen = np.nonzero(near & (near.sum(axis=0) >= least))
        return seers, seen, polar[seers, seen]

    def noise(self, sigma, shape):
        return sigma * self.rng.normal(size=shape)

    def noisy(self, exact, sigma):
        return exact + self.noise(sigma, exact.shape)

    def done(self):
        ids = self.graph.landmarks.ids
        landmarks = self.graph.landmarks.values if self.landmarks is None else self.landmarks[ids]
        return self.graph, self.graph.with_values(self.poses, landmarks)


def beacons(seed, dimension, surveyed, straight=0):
    world = Drive(seed, dimension)
    world.drive(world.anywhere(20, tilt=0.1), world.wandering(120, straight), climb=0.6)
    world.scatter(2 + dimension, 10)
    seers, seen, polar = world.sightings()
    world.graph.add_range(seers, seen, np.abs(world.noisy(polar[:, 0], 0.1)), sigmas=0.1)
    if surveyed:
        world.graph.add_landmarks(np.arange(len(world.landmarks)), world.landmarks, fixed=True)
    return world.done()


def ceiling_anchors(seed):
    world = Drive(seed, 3)
    start = world.anywhere(2)
    start[2] = 1
    world.drive(start, world.wandering(100) + 0.06, step_m=0.15, sigma_rad=0.005, climb=0.5)
    world.scatter(4, 3)
    world.landmarks[:, 2] = 3
    seers, seen, polar = world.sightings()
    world.graph.add_range(seers, seen, world.noisy(polar[:, 0], 0.05), sigmas=0.05)
    world.graph.add_landmarks(np.arange(4), world.landmarks, fixed=True)
    return world.done()


def bearings(seed, dimension, surveyed=False):
    world = Drive(seed, dimension)
    world.drive(world.anywhere(20), world.wandering(100) + 0.06, sigma_rad=0.02, climb=0.3)
    world.scatter(8 if surveyed else 50, 5)
    seers, seen, polar = world.sightings(np.inf if surveyed else 12, least=10)
    world.graph.add_bearing(seers, seen, world.noisy(polar[:, 1:], 0.02), sigmas=0.02)
    if surveyed:
        world.graph.add_landmark_prior(
            np.arange(8), world.noisy(world.landmarks, 0.02), sigmas=0.02
        )
    return world.done()


def fixes_as_pose_priors(seed):
    """A receiver gives no heading, so each prior has a made-up one with next to no weight."""
    world = Drive(seed, 2)
    ids = world.drive(world.anywhere(100, UTM), world.wandering(150), step_m=2)[::20]
    fixes = np.column_stack([world.noisy(world.poses[ids, :2], 1), 0 * ids])
    world.graph.add_pose_prior(ids, fixes, sigmas=[1, 1, world.rng.choice([100, 1e4, np.inf])])
    return world.done()


def earth_centred_fixes(seed):
    world = Drive(seed, 3)
    start = world.anywhere(100, EARTH_CENTRED, tilt=2)
    ids = world.drive(start, world.wandering(150) + 0.02, step_m=3, sigma_rad=0.003)[::10]
    world.graph.add_position_prior(ids, world.noisy(world.poses[ids, :3], 0.5), sigmas=0.5)
    return world.done()


def compass_and_gravity(seed):
    world = Drive(seed, 3)
    ids = world.drive(world.anywhere(5, tilt=2), world.wandering(80), sigma_rad=0.02)[::8]
    poses = world.poses[ids]
    up, ahead = (
        geometry.rotate(geometry.inverse(poses), np.eye(3)[2]),
        geometry.rotate(poses, np.eye(3)[0]),
    )
    world.graph.add_gravity_prior(ids, world.noisy(up, 0.02), sigmas=0.02)
    level = np.abs(ahead[:, 2]) < 0.9
    headings = np.arctan2(ahead[level, 1], ahead[level, 0])
    world.graph.add_heading_prior(ids[level], world.noisy(headings, 0.05), sigmas=0.05)
    return world.done()


def long_loop(seed, by_landmarks):
    """The heading drifts by a quarter turn, and at times by over half, before the loop closes."""
    world = Drive(seed, 2)
    world.drive(world.anywhere(0), np.full(210, 2 * np.pi / 200), sigma_rad=0.1)
    if by_landmarks:
        world.landmarks = world.noisy(world.poses[:200:2, :2], 2)
        seers, seen, polar = world.sightings(4)
        polar = np.abs(world.noisy(polar[:, :1], 0.1)), world.noisy(polar[:, 1:], 0.1)
        world.graph.add_range_bearing(seers, seen, np.hstack(polar), sigmas=0.1)
    else:
        first = np.arange(0, 10, 3)
        motions = geometry.between(world.poses[first], world.poses[first + 200])
        world.graph.add_relative_pose(first, first + 200, world.noisy(motions, 0.05), sigmas=0.05)
    return world.done()


def robots(seed, dimension, with_bearings):
    world = Drive(seed, dimension)
    paths = [world.drive(world.anywhere(8), world.wandering(80), 0.5, 0.005, 0.6) for _ in range(3)]
    first, second = (np.concatenate([paths[k][::2] for k in ks]) for ks in ((0, 0, 1), (1, 2, 2)))
    polar = geometry.to_polar(
        geometry.position(geometry.between(world.poses[first], world.poses[second]))
    )
    polar = world.noisy(polar, 0.05)
    polar[:, 0] = np.abs(polar[:, 0])
    if with_bearings:
        world.graph.add_pose_range_bearing(first, second, polar, sigmas=0.05)
    else:
        world.graph.add_pose_range(first, second, polar[:, 0], sigmas=0.05)
    return world.done()


def rigid_links(seed, dimension):
    world = Drive(seed, dimension)
    ids = world.drive(world.anywhere(20), world.wandering(60) + 0.05)
    first = world.rng.choice(ids[:-1], 8, replace=False)
    motions = geometry.between(world.poses[first], world.poses[first + 1])
    world.graph.add_relative_pose(
        first, first + 1, motions, sigmas=10 ** world.rng.uniform(-10, -7)
    )
    world.graph.add_position_prior(
        ids[::6], world.noisy(world.poses[::6, :dimension], 0.5), sigmas=0.5
    )
    return world.done()


MAKERS = {
    "surveyed beacons, 2D": partial(beacons, dimension=2, surveyed=True),
    "surveyed beacons, 3D": partial(beacons, dimension=3, surveyed=True),
    "ceiling anchors": ceiling_anchors,
    "unknown beacons after a straight start, 2D": partial(
        beacons, dimension=2, surveyed=False, straight=50
    ),
    "unknown beacons, 3D": partial(beacons, dimension=3, surveyed=False),
    "bearings, 2D": partial(bearings, dimension=2),
    "bearings, 3D": partial(bearings, dimension=3),
    "bearings to surveyed landmarks": partial(bearings, dimension=2, surveyed=True),
    "UTM fixes as pose priors": fixes_as_pose_priors,
    "Earth-centred fixes": earth_centred_fixes,
    "compass and gravity": compass_and_gravity,
    "long loop of landmarks": partial(long_loop, by_landmarks=True),
    "long loop of closures": partial(long_loop, by_landmarks=False),
    "robots tied by ranges, 2D": partial(robots, dimension=2, with_bearings=False),
    "robots tied by ranges, 3D": partial(robots, dimension=3, with_bearings=False),
    "robots that see each other, 3D": partial(robots, dimension=3, with_bearings=True),
    "rigid links, 2D": partial(rigid_links, dimension=2),
    "rigid links, 3D": partial(rigid_links, dimension=3),
}


def outcome(kind, seed, robust=False):
    """Return the result, and whether it fits all factors as well as a start at the truth does."""
    graph, truth = MAKERS[kind](seed)
    result, best = (
        graphslam.optimize(graph, robust=robust),
        graphslam.optimize(truth, initialize=False),
    )
    if result.rejected:  # then the minimum is judged on the factors that it kept
        truth.set_trust([rejection.id for rejection in result.rejected], graphslam.Trust.MUTE)
        best = graphslam.optimize(truth, initialize=False)
    return result, result.chi2 <= best.chi2 * 1.001 + 0.01
