"""Run a filter over the graph of one robot's log."""

import time
from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.association.scene import Sightings
from graphslam.eif import dead_reckon
from graphslam.errors import GraphError
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.online.native import from_the_origin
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


def run_filter(method: Filter, graph: Graph) -> Run:
    """Each pose is as the filter had it at that time. The first is where the graph has it."""
    check_filterable(graph)
    reckoned, steps = dead_reckon(graph), graph.factors[Kind.ODOMETRY]
    steps, sightings = steps.take(np.argsort(steps.variables[:, 0])), Sightings.of(reckoned)
    noises, terms = (
        np.linalg.inv(steps.information),
        [from_the_origin(term) for term in sightings.terms],
    )
    order = np.argsort(sightings.poses, kind="stable")
    polar = np.concatenate([term.measurements for term in terms])[order]
    spreads = np.linalg.inv(np.concatenate([term.information for term in terms]))[order]
    names, starts = (
        sightings.given[order],
        np.searchsorted(sightings.poses[order], range(len(steps) + 2)),
    )

    poses, began = [], time.perf_counter()
    for row in range(len(graph.poses)):
        if row:
            method.predict(steps.measurements[row - 1], noises[row - 1])
        if starts[row] < starts[row + 1]:
            scan = slice(starts[row], starts[row + 1])
            method.update(polar[scan], spreads[scan], names[scan])
        poses.append(method.pose())
    seconds, (points, point_spreads) = time.perf_counter() - began, method.landmarks()

    start, turn = reckoned.poses.values[0], np.eye(3)
    turn[:2, :2] = geometry.rotation_matrix(start)
    means, covariances = map(np.array, zip(*poses, strict=True))
    return Run(
        geometry.compose(start, means),
        turn @ covariances @ turn.T,
        geometry.transform(start, points),
        turn[:2, :2] @ point_spreads @ turn[:2, :2].T,
        seconds,
        method.nbytes,
    )
