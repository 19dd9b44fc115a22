"""What all graph writers do alike: recast factors as those that other formats have."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.factors.recasting import as_points
from graphslam.graph import Graph
from graphslam.model.errors import FormatError
from graphslam.model.tables import Factors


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
