"""What all graph writers do alike: recast factors as those that other formats have."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from graphslam import geometry
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.model.tables import Factors


def tables_in_use(graph: Graph, notes: list[str]) -> Iterator[Factors]:
    """Yield the factors that are in use, with range-bearing sightings as points."""
    if graph.joints:
        notes.append("only .slam holds the correlations that marginalising left, so they are lost")
    if unknown := sum(int((~table.has_variables).sum()) for table in graph.factors.values()):
        notes.append(f"{unknown} sightings have no landmark, which only .slam can hold: left out")
    for table in graph.factors.values():
        table = table.take(table.in_use)
        if table.losses.any():
            notes.append(f"the format holds no robust loss, so {table.kind} factors lose theirs")
        if table.kind is Kind.RANGE_BEARING:
            notes.append("range-bearing sightings are written as points, alike to first order")
            table = _as_points(table)
        if len(table):
            yield table


def left_out(table: Factors) -> str:
    return f"the format has no edge for these {len(table)} {table.kind} factors: left out"


def _as_points(table: Factors) -> Factors:
    """Carry the information over by ∂(range, angles)/∂point, whose rows are at right angles."""
    polar = table.measurements
    ray = geometry.from_polar(np.column_stack([np.ones(len(polar)), polar[:, 1:]]))
    left = np.zeros_like(ray)
    left[:, 0], left[:, 1] = -np.sin(polar[:, 1]), np.cos(polar[:, 1])
    level = (polar[:, :1] * np.hypot(ray[:, :1], ray[:, 1:2])).clip(1e-6)
    rows = [ray, left / level]
    if polar.shape[1] == 3:
        rows.append(np.cross(ray, left) / polar[:, :1].clip(1e-6))
    slopes = np.stack(rows, axis=1)
    information = slopes.mT @ table.information @ slopes
    return replace(
        table, kind=Kind.POINT, measurements=geometry.from_polar(polar), information=information
    )


def in_robot_frame(table: Factors) -> Factors:
    turns = geometry.rotation_matrix(table.mountings)
    points = geometry.transform(table.mountings, table.measurements)
    information = turns @ table.information @ turns.mT
    origins = np.tile(geometry.identity(points.shape[1]), (len(table), 1))
    return replace(table, measurements=points, information=information, mountings=origins)
