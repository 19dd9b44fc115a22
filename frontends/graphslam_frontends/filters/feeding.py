"""Run a filter over the graph of one robot's log."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints
from graphslam.association.scene import Sightings
from graphslam.eif import dead_reckon
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.incremental.native import from_the_origin
from graphslam.model.errors import GraphError
from graphslam_frontends.filters.base import Filter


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


def check_filterable(graph: Graph) -> None:
    steps = graph.factors.get(Kind.ODOMETRY)
    chain = np.column_stack([graph.poses.ids[:-1], graph.poses.ids[1:]])
    chained = steps is not None and np.array_equal(
        steps.variables[np.argsort(steps.variables[:, 0])], chain
    )
    others = [kind for kind in graph.factors if kind is not Kind.ODOMETRY]
    if (
        graph.dimension != 2
        or not chained
        or not others
        or not all(k.places_landmark for k in others)
    ):
        raise GraphError(
            "the filters take one planar robot's odometry and landmark sightings, and nothing "
            "else; pass a landmark log"
        )


class Stop(NamedTuple):
    """The motion to a pose, and what was seen there, as the filters take them."""

    motion: Floats
    noise: Floats
    polar: Floats
    spreads: Floats
    landmarks: Ints
    """Rows of the graph's landmarks, or UNKNOWN."""


def stops_of(graph: Graph) -> list[Stop]:
    """Return one for each pose. The first has no motion."""
    check_filterable(graph)
    steps, sightings = graph.factors[Kind.ODOMETRY], Sightings.of(dead_reckon(graph))
    steps = steps.take(np.argsort(steps.variables[:, 0]))
    motions = np.vstack([np.zeros(3), steps.measurements])
    noises = np.concatenate([np.zeros((1, 3, 3)), np.linalg.inv(steps.information)])
    terms = [from_the_origin(term) for term in sightings.terms]
    order = np.argsort(sightings.poses, kind="stable")
    polar = np.concatenate([term.measurements for term in terms])[order]
    spreads = np.linalg.inv(np.concatenate([term.information for term in terms]))[order]
    starts = np.searchsorted(sightings.poses[order], range(1, len(motions)))
    scans = (np.split(column, starts) for column in (polar, spreads, sightings.given[order]))
    return [Stop(*fields) for fields in zip(motions, noises, *scans, strict=True)]


def run_filter(method: Filter, graph: Graph) -> Run:
    """Each pose is as the filter had it at that time. The first is where the graph has it."""
    log, poses = stops_of(graph), []
    began = time.perf_counter()
    for row, stop in enumerate(log):
        if row:
            method.predict(stop.motion, stop.noise)
        if len(stop.polar):
            method.update(stop.polar, stop.spreads, stop.landmarks)
        poses.append(method.pose())
    seconds, (points, point_spreads) = time.perf_counter() - began, method.landmarks()

    start = dead_reckon(graph).poses.values[0]
    turn = geometry.planar_axes(start)
    means, covariances = map(np.array, zip(*poses, strict=True))
    return Run(
        geometry.compose(start, means),
        turn @ covariances @ turn.T,
        geometry.transform(start, points),
        turn[:2, :2] @ point_spreads @ turn[:2, :2].T,
        seconds,
        method.nbytes,
    )
