"""Maps and logs to localise with."""

import numpy as np

from graphslam import Graph, geometry
from graphslam_frontends.localization import Sightings
from graphslam_frontends.logs import Recording
from tests import rooms

POSTS, POST_SIGMAS = np.random.default_rng(1).uniform(-12, 12, (30, 2)), [0.1, 0.02]


class Replay(Recording):
    def __init__(self, scans):
        super().__init__("scans", 2)
        self.scans = scans

    def __iter__(self):
        return iter(self.scans)


def surveyed(world, path):
    """A graph with a scan at every third true pose."""
    graph, poses = Graph(), path[::3]
    ids = np.arange(len(poses))
    graph.add_poses(ids, poses)
    graph.add_odometry(ids[:-1], ids[1:], geometry.between(poses[:-1], poses[1:]), sigmas=0.01)
    for pose, scan in enumerate(rooms.scans_of(world, poses, np.random.default_rng(0), beams=720)):
        graph.add_scan(pose, scan.points)
    return graph


def circle(count, start=(0.0, -6.0, 0.0)):
    poses = [np.array(start)]
    while len(poses) < count:
        poses.append(geometry.compose(poses[-1], np.array([0.3, 0.0, 0.05])))
    return np.array(poses)


def sighted(pose, rng, *, labelled=False, posts=POSTS, sigmas=POST_SIGMAS):
    x, y = geometry.transform(geometry.inverse(pose), posts).T
    near = np.flatnonzero((np.hypot(x, y) > 1.5) & (np.hypot(x, y) < 8))
    polar = rng.normal(np.column_stack([np.hypot(x, y), np.arctan2(y, x)])[near], sigmas)
    polar[:, 0] = np.abs(polar[:, 0])
    return Sightings(polar, near.tolist() if labelled else None, sigmas=sigmas)
