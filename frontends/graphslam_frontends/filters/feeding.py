"""Run a filter over the graph of one robot's log."""

import time
from dataclasses import dataclass, replace

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.eif import dead_reckon
from graphslam.factors.graph import Graph
from graphslam_frontends.filters.base import Filter
from graphslam_frontends.logs.stops import stops_of


@dataclass(frozen=True, eq=False)
class Run:
    """An estimate of each of a graph's poses, and of the landmarks at the end."""

    poses: Floats
    pose_covariances: Floats
    """With x and y in the map's frame."""
    landmarks: Floats
    landmark_covariances: Floats
    seconds: float
    nbytes: int


def run_filter(method: Filter, graph: Graph) -> Run:
    """Each pose is as the filter had it at that time. The first is where the graph has it."""
    log, poses = stops_of(graph), []
    began = time.perf_counter()
    for row, stop in enumerate(log):
        if row:
            method.predict(stop.motion, stop.noise)
        if len(stop.polar):
            method.update(stop.polar, stop.covariances, stop.landmarks)
        poses.append(method.pose())
    seconds = time.perf_counter() - began
    means, covariances = map(np.array, zip(*poses, strict=True))
    return placed_at_start(
        Run(means, covariances, *method.landmarks(), seconds, method.nbytes), graph
    )


def placed_at_start(run: Run, graph: Graph) -> Run:
    """Move an estimate that starts at the origin to the graph's first pose."""
    start = dead_reckon(graph).poses.values[0]
    turn = geometry.planar_axes(start)
    return replace(
        run,
        poses=geometry.compose(start, run.poses),
        pose_covariances=turn @ run.pose_covariances @ turn.T,
        landmarks=geometry.transform(start, run.landmarks),
        landmark_covariances=turn[:2, :2] @ run.landmark_covariances @ turn[:2, :2].T,
    )
