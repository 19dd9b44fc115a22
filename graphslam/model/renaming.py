"""A graph's variables under other ids."""

from dataclasses import replace

import numpy as np

from graphslam.arrays import Ids
from graphslam.graph import Graph, with_tables

SYMBOLS = 26
INDEX_BITS = 56  # of a symbol key; a letter stands above them


def renamed(graph: Graph, pose_ids: Ids, landmark_ids: Ids | None = None) -> Graph:
    """Return a copy with these distinct ids, given in the order of their rows."""
    poses, landmarks, waypoints = graph.poses, graph.landmarks, graph.waypoints
    landmark_ids = landmarks.ids if landmark_ids is None else landmark_ids
    twin = Graph(graph.dimension)
    twin.robots, twin.warnings = [*graph.robots], [*graph.warnings]
    twin.add_poses(pose_ids, poses.values, stamps=poses.stamps, fixed=poses.fixed)
    for number, robot in enumerate(graph.robots):
        own = poses.robots == number
        twin.add_poses(pose_ids[own], robot=robot, indices=poses.indices[own])
    twin.add_landmarks(landmark_ids, landmarks.values, fixed=landmarks.fixed)
    twin.add_waypoints(pose_ids[poses.rows(waypoints.poses)], waypoints.stamps, waypoints.offsets)
    for table in graph.factors.values():
        variables = np.hstack([pose_ids[poses.rows(table.pose_ids)], table.landmark_ids])
        if table.kind.is_sighting:
            known = table.has_variables
            variables[known, 1] = landmark_ids[landmarks.rows(variables[known, 1])]
        twin.add_table(replace(table, variables=variables))
    twin.decisions, twin.joints = graph.decisions, graph.joints
    return with_tables(twin, replace(graph.scans, poses=pose_ids[poses.rows(graph.scans.poses)]))


def ids_from_indices(graph: Graph) -> Ids:
    """Return an id for each pose of a graph in which all poses have a robot.

    That is the robot's own index unless two robots use one index. Then it is a symbol key (a, b, …)
    or, where those do not suffice, a running number.
    """
    indices, robots = graph.poses.indices, graph.poses.robots
    if len(np.unique(indices)) == len(indices):
        return indices
    if len(graph.robots) <= SYMBOLS and indices.max() < 2**INDEX_BITS:
        return indices | (robots + ord("a")).astype(np.uint64) << np.uint64(INDEX_BITS)
    return np.argsort(np.lexsort((indices, robots))).astype(np.uint64)
