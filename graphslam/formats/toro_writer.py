"""Write a graph for TORO, MRPT or iSAM.

A comment says which, for our own reader. It and FIX come last, because GTSAM's planar reader,
which takes these files too, stops at either.
"""

from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.graph import Graph
from graphslam.factors.kinds import Kind
from graphslam.factors.recasting import as_points
from graphslam.formats.exporting import left_out, square_roots, tables_in_use, variables_left_out
from graphslam.formats.records import format_records
from graphslam.formats.text import write_lines
from graphslam.formats.toro import DIALECT_NOTE, POINT_TAG, TORO_PLACES
from graphslam.model.types import LANDMARK, POSE
from graphslam.model.validation import upper_triangles


def write_toro(graph: Graph, path: Path, dialect: str) -> list[str]:
    d, poses = graph.dimension, graph.poses
    notes = variables_left_out(graph, POSE, *([LANDMARK] if dialect == "isam" else []))
    pose_tag, edge_tag = (
        ("VERTEX_SE2", "EDGE_SE2") if (dialect, d) == ("mrpt", 2) else (f"VERTEX{d}", f"EDGE{d}")
    )
    lines: list[str] = []
    if dialect == "isam":
        notes.append("iSAM's files hold no vertices, so the estimate is left out")
    else:
        lines += format_records(pose_tag, poses.ids[:, None], _numbers(poses.values))
    fixed = [f"FIX {held}" for held in poses.ids[poses.fixed]] if dialect == "mrpt" else []
    if poses.fixed.any() and not fixed:
        notes.append("the format cannot mark poses as fixed")

    edges: list[tuple[int, str]] = []
    for table in tables_in_use(graph, notes):
        if table.kind.links_poses:
            tag, measured = edge_tag, _numbers(table.measurements)
        elif table.kind is Kind.POINT and dialect == "isam":
            notes.append("the format holds sightings, but not where the landmarks are")
            table = as_points(table)
            tag, measured = POINT_TAG[d], table.measurements
        else:
            notes.append(left_out(table))
            continue
        stated = square_roots(table.information, path) if dialect == "isam" else table.information
        matrices = upper_triangles(stated)
        if (dialect, tag) == ("toro", "EDGE2"):
            matrices = matrices[:, np.argsort(TORO_PLACES)]
        records = format_records(tag, table.variables, np.hstack([measured, matrices]))
        edges += zip(table.ids.tolist(), records, strict=True)
    write_lines(
        path, [*lines, *(line for _, line in sorted(edges)), *fixed, DIALECT_NOTE + dialect]
    )
    return notes


def _numbers(poses: Floats) -> Floats:
    return poses if poses.shape[1] == 3 else geometry.to_euler(poses)
