"""Write a result as g2o, at full precision: parameters, vertices, FIX, and then edges."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ids
from graphslam.factors.kinds import Kind
from graphslam.factors.range_bearing import to_point
from graphslam.formats.g2o import EDGES, LANDMARK_TAG, OFFSET_TAG, POSE_TAG, information_scale
from graphslam.formats.text import write_lines
from graphslam.result import Result
from graphslam.tables import Factors, Trust


def write_g2o(result: Result, path: Path) -> list[str]:
    graph, d, notes = result.graph, result.graph.dimension, []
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

    offsets: list[Floats] = []
    edges: list[tuple[int, str]] = []
    for table in graph.factors.values():
        table = table.take(table.trust != Trust.MUTE)
        if table.losses.any():
            notes.append(f"g2o files hold no robust loss, so {table.kind} factors lose theirs")
        if table.kind is Kind.RANGE_BEARING:
            notes.append("range-bearing sightings are written as points, alike to first order")
            table = _as_points(table)
        edge = EDGES[d].get(Kind.RELATIVE_POSE if table.kind.links_poses else table.kind)
        mounted = not table.kind.links_poses and (table.mountings != geometry.identity(d)).any()
        if mounted and d == 2 and table.kind is Kind.POINT:
            table, mounted = _in_robot_frame(table), False
        if edge is None or (mounted and not edge.has_offset):
            notes.append(f"g2o has no edge for these {len(table)} {table.kind} factors: left out")
            continue
        ids = np.hstack([table.pose_ids, names[landmarks.rows(table.landmark_ids)]])
        if edge.has_offset:
            distinct, which = np.unique(table.mountings, axis=0, return_inverse=True)
            ids = np.column_stack([ids, (len(offsets) + which.ravel()).astype(np.uint64)])
            offsets.extend(distinct)
        rank = table.information.shape[1]
        triangles = (table.information * information_scale(rank))[:, *np.triu_indices(rank)]
        lines = _lines(edge.tag, ids, np.hstack([table.measurements, triangles]))
        edges += zip(table.ids.tolist(), lines, strict=True)

    write_lines(
        path,
        [
            *_lines(
                OFFSET_TAG, np.arange(len(offsets), dtype=np.uint64)[:, None], np.array(offsets)
            ),
            *_lines(POSE_TAG[d], poses.ids[:, None], poses.values),
            *_lines(LANDMARK_TAG[d], names[:, None], landmarks.values),
            *(f"FIX {held}" for held in (*poses.ids[poses.fixed], *names[landmarks.fixed])),
            *(line for _, line in sorted(edges)),
        ],
    )
    return [f"{path}: {note}" for note in notes]


def _lines(tag: str, ids: Ids, numbers: Floats) -> list[str]:
    rows = zip(ids.tolist(), numbers.tolist(), strict=True)
    return [f"{tag} {' '.join(map(repr, first + rest))}" for first, rest in rows]


def _as_points(table: Factors) -> Factors:
    """Carry the information over by ∂(range, angles)/∂point, whose rows are at right angles."""
    polar = table.measurements
    ray = to_point(np.column_stack([np.ones(len(polar)), polar[:, 1:]]))
    left = np.zeros_like(ray)
    left[:, 0], left[:, 1] = -np.sin(polar[:, 1]), np.cos(polar[:, 1])
    level = (polar[:, :1] * np.hypot(ray[:, :1], ray[:, 1:2])).clip(1e-6)
    rows = [ray, left / level]
    if polar.shape[1] == 3:
        rows.append(np.cross(ray, left) / polar[:, :1].clip(1e-6))
    slopes = np.stack(rows, axis=1)
    information = slopes.mT @ table.information @ slopes
    return replace(table, kind=Kind.POINT, measurements=to_point(polar), information=information)


def _in_robot_frame(table: Factors) -> Factors:
    turns = geometry.rotation_matrix(table.mountings)
    points = geometry.transform(table.mountings, table.measurements)
    return replace(table, measurements=points, information=turns @ table.information @ turns.mT)
