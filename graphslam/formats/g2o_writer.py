"""Write a graph as g2o, at full precision: parameters, vertices, edges, and then FIX.

FIX comes last because GTSAM's planar reader stops at it.
"""

from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.factors.recasting import as_points
from graphslam.formats.exporting import left_out, tables_in_use
from graphslam.formats.g2o import EDGES, LANDMARK_TAG, OFFSET_TAG, POSE_TAG, information_scale
from graphslam.formats.records import format_records
from graphslam.formats.text import write_lines
from graphslam.graph import Graph
from graphslam.model.validation import upper_triangles

LARGEST_ID = 2**31 - 1  # g2o's ids are C ints


def write_g2o(graph: Graph, path: Path) -> list[str]:
    d = graph.dimension
    notes: list[str] = []
    poses, landmarks = graph.poses, graph.landmarks
    names = landmarks.ids
    if np.isin(names, poses.ids).any():
        spare = np.arange(len(poses) + len(names), dtype=np.uint64)
        names = np.setdiff1d(spare, poses.ids)[: len(names)]
        if int(poses.ids[-1]) + int(landmarks.ids[-1]) + 1 < 2**64:
            names = landmarks.ids + poses.ids[-1] + np.uint64(1)
        notes.append(
            f"poses and landmarks share g2o's ids, so the landmarks are renumbered in order: "
            f"{landmarks.ids[0]} is vertex {names[0]}"
        )
    if max(poses.ids.max(initial=0), names.max(initial=0)) > LARGEST_ID:
        notes.append(f"GTSAM reads ids above {LARGEST_ID:,}, such as these, but g2o does not")

    offsets: list[Floats] = []
    edges: list[tuple[int, str]] = []
    for table in tables_in_use(graph, notes):
        edge = EDGES[d].get(Kind.RELATIVE_POSE if table.kind.links_poses else table.kind)
        mounted = table.kind.mounted and (table.mountings != geometry.identity(d)).any()
        if mounted and table.kind is Kind.POINT:  # exact, and GTSAM reads no other offset
            table, mounted = as_points(table), False
        if edge is None or (mounted and (table.kind is Kind.POSITION_PRIOR or not edge.has_offset)):
            notes.append(left_out(table))
            continue
        ids = np.hstack([table.pose_ids, names[landmarks.rows(table.landmark_ids)]])
        if edge.has_offset:
            distinct, which = np.unique(table.mountings, axis=0, return_inverse=True)
            ids = np.column_stack([ids, (len(offsets) + which.ravel()).astype(np.uint64)])
            offsets.extend(distinct)
        rank = table.information.shape[1]
        information = upper_triangles(table.information * information_scale(rank))
        lines = format_records(edge.tag, ids, np.hstack([table.measurements, information]))
        edges += zip(table.ids.tolist(), lines, strict=True)

    write_lines(
        path,
        [
            *format_records(
                OFFSET_TAG, np.arange(len(offsets), dtype=np.uint64)[:, None], np.array(offsets)
            ),
            *format_records(POSE_TAG[d], poses.ids[:, None], poses.values),
            *format_records(LANDMARK_TAG[d], names[:, None], landmarks.values),
            *(line for _, line in sorted(edges)),
            *(f"FIX {held}" for held in (*poses.ids[poses.fixed], *names[landmarks.fixed])),
        ],
    )
    return notes
