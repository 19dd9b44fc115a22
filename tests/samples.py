"""Small simulated files under the names that the manual's examples use."""

from functools import partial

import numpy as np

import graphslam
from graphslam import Graph, Kind
from tests import rooms
from tests.worlds import chain, world


def pose_graph(path):
    graphslam.write(world(np.random.default_rng(0), 2, [Kind.RELATIVE_POSE])[0], path)


def links(path):
    graph = Graph()
    graph.add_relative_pose(range(5), range(100, 105), [0, 2, 0], sigmas=0.1)
    graphslam.write(graph, path)


def straight(path, start):
    graphslam.write(chain(5, start=start), path)


def laser_log(path, corners):
    rng, poses = np.random.default_rng(0), rooms.drive(corners)
    odometry = rooms.odometry_of(poses, rng)
    rooms.write_carmen(path, rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=odometry))


SAMPLES = {
    "intel.g2o": pose_graph,
    "old.graph": pose_graph,
    "east.g2o": partial(straight, start=0),
    "west.g2o": partial(straight, start=100),
    "links.g2o": links,
    "candidates.g2o": links,
    "run.clf": partial(laser_log, corners=rooms.L_TOUR),
    "later.clf": partial(laser_log, corners=rooms.L_TOUR[::-1]),
}
