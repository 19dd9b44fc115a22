"""A landmark log as a sequence of motions and sightings, which is how filters take it."""

from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.association.scene import SightingTable
from graphslam.eif import dead_reckon
from graphslam.factors.graph import Graph
from graphslam.factors.recasting import as_range_bearing
from graphslam.model.errors import GraphError
from graphslam.model.tables import Factors

UNKNOWN = -1  # in place of the landmark of a sighting with no identity


def check_filterable(graph: Graph) -> Factors:
    """Return the odometry."""
    steps = next((table for kind, table in graph.factors.items() if kind.is_odometry), None)
    chain = np.column_stack([graph.poses.ids[:-1], graph.poses.ids[1:]])
    chained = steps is not None and np.array_equal(
        steps.variables[np.argsort(steps.variables[:, 0])], chain
    )
    others = [kind for kind in graph.factors if not kind.is_odometry]
    if (
        graph.dimension != 2
        or steps is None
        or not chained
        or not others
        or not all(k.places_landmark for k in others)
    ):
        raise GraphError(
            "the filters take one planar robot's odometry and landmark sightings, and nothing "
            "else; pass a landmark log"
        )
    return steps


class Stop(NamedTuple):
    """The motion to a pose, and what was seen there, as the filters take them."""

    motion: Floats
    noise: Floats
    polar: Floats
    covariances: Floats
    landmarks: Ints
    """Rows of the graph's landmarks, or UNKNOWN."""


def stops_of(graph: Graph) -> list[Stop]:
    """Return one for each pose. The first has no motion."""
    steps, sightings = check_filterable(graph), SightingTable.of(dead_reckon(graph))
    steps = steps.take(np.argsort(steps.variables[:, 0]))
    motions = np.vstack([np.zeros(3), steps.measurements])
    noises = np.concatenate([np.zeros((1, 3, 3)), np.linalg.inv(steps.information)])
    terms = [as_range_bearing(term) for term in sightings.terms]
    order = np.argsort(sightings.poses, kind="stable")
    polar = np.concatenate([term.measurements for term in terms])[order]
    covariances = np.linalg.inv(np.concatenate([term.information for term in terms]))[order]
    starts = np.searchsorted(sightings.poses[order], range(1, len(motions)))
    scans = (np.split(column, starts) for column in (polar, covariances, sightings.given[order]))
    return [Stop(*fields) for fields in zip(motions, noises, *scans, strict=True)]
