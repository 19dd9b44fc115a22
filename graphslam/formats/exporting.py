"""What all graph writers do alike: recast factors as those that other formats have."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.model.errors import FormatError
from graphslam.model.tables import Factors

_NEAREST_M = 1e-6  # a sighting at no range has no direction, and would divide by zero


def tables_in_use(graph: Graph, notes: list[str], *, polar: bool = False) -> Iterator[Factors]:
    """Yield the factors in use. Unless `polar`, range-bearing sightings become points."""
    if graph.joints:
        notes.append("only .slam holds the correlations that marginalising left, so they are lost")
    if unknown := sum(int((~table.has_variables).sum()) for table in graph.factors.values()):
        notes.append(f"{unknown} sightings have no landmark, which only .slam can hold: left out")
    for table in graph.factors.values():
        table = table.take(table.in_use)
        if table.losses.any():
            notes.append(f"the format holds no robust loss, so {table.kind} factors lose theirs")
        if table.kind is Kind.RANGE_BEARING and not polar:
            notes.append("range-bearing sightings are written as points, alike to first order")
            table = as_points(table)
        if len(table):
            yield table


def left_out(table: Factors) -> str:
    return f"the format has no edge for these {len(table)} {table.kind} factors: left out"


def square_roots(information: Floats, path: Path) -> Floats:
    """Return the upper triangular R with Ω = RᵀR, for a format that needs Ω to be definite."""
    try:
        return np.asarray(np.linalg.cholesky(information).mT, np.float64)
    except np.linalg.LinAlgError:
        message = f"{path}: the format cannot hold singular information; write .g2o instead"
        raise FormatError(message) from None


def as_points(table: Factors) -> Factors:
    """Recast range-bearing sightings, with the information that is equal to first order."""
    jacobians = polar_jacobians(table.measurements)
    information = jacobians.mT @ table.information @ jacobians
    points = geometry.from_polar(table.measurements)
    return replace(table, kind=Kind.POINT, measurements=points, information=information)


def polar_jacobians(polar: Floats) -> Floats:
    """Return ∂(range, angles)/∂point, whose rows are at right angles."""
    ray = geometry.from_polar(np.column_stack([np.ones(len(polar)), polar[:, 1:]]))
    left = np.zeros_like(ray)
    left[:, 0], left[:, 1] = -np.sin(polar[:, 1]), np.cos(polar[:, 1])
    level = (polar[:, :1] * np.hypot(ray[:, :1], ray[:, 1:2])).clip(_NEAREST_M)
    rows = [ray, left / level]
    if polar.shape[1] == 3:
        rows.append(np.cross(ray, left) / polar[:, :1].clip(_NEAREST_M))
    return np.stack(rows, axis=1)


def in_robot_frame(table: Factors) -> Factors:
    turns = geometry.rotation_matrix(table.mountings)
    points = geometry.transform(table.mountings, table.measurements)
    information = turns @ table.information @ turns.mT
    origins = np.tile(geometry.identity(points.shape[1]), (len(table), 1))
    return replace(table, measurements=points, information=information, mountings=origins)
