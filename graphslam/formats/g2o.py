"""g2o's text format, planar and spatial. Each factor's id is the number of its line."""

from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats
from graphslam.errors import FormatError
from graphslam.factors.builder import FactorOptions
from graphslam.factors.kinds import Kind
from graphslam.formats.records import Block, Records, odometry_among
from graphslam.formats.text import blaming
from graphslam.geometry import POSE_SIZE
from graphslam.graph import Graph
from graphslam.validation import as_poses, refuse, symmetric


class Edge(NamedTuple):
    tag: str
    has_offset: bool = False


POSE_TAG = {2: "VERTEX_SE2", 3: "VERTEX_SE3:QUAT"}
LANDMARK_TAG = {2: "VERTEX_XY", 3: "VERTEX_TRACKXYZ"}
OFFSET_TAG = "PARAMS_SE3OFFSET"
EDGES = {
    2: {
        Kind.RELATIVE_POSE: Edge("EDGE_SE2"),
        Kind.POINT: Edge("EDGE_SE2_XY"),
        Kind.BEARING: Edge("EDGE_BEARING_SE2_XY"),
        Kind.POSE_PRIOR: Edge("EDGE_PRIOR_SE2"),
        Kind.POSITION_PRIOR: Edge("EDGE_PRIOR_SE2_XY"),
    },
    3: {
        Kind.RELATIVE_POSE: Edge("EDGE_SE3:QUAT"),
        Kind.POINT: Edge("EDGE_SE3_TRACKXYZ", has_offset=True),
        Kind.POSE_PRIOR: Edge("EDGE_SE3_PRIOR", has_offset=True),
        Kind.POSITION_PRIOR: Edge("EDGE_SE3_PRIORXYZ"),
    },
}
_TAGS_OF = {d: [POSE_TAG[d], LANDMARK_TAG[d], *(e.tag for e in EDGES[d].values())] for d in (2, 3)}
TAGS = _TAGS_OF[2] + _TAGS_OF[3]


def information_scale(size: int) -> Floats:
    """What takes our information to g2o's, whose 3D rotation residual is half of ours."""
    axes = np.array([1.0, 1, 1, 2, 2, 2])[:size]
    return np.outer(axes, axes)


def read(records: Records) -> Graph:
    path, d = records.path, 3 if records.has(*_TAGS_OF[3]) else 2
    if d == 3 and records.has(*_TAGS_OF[2]):
        line = max(records.first_line(*tags) for tags in _TAGS_OF.values())
        raise FormatError(f"{path}:{line}: 2D and 3D records are mixed; split the file in two")
    graph = Graph(d)
    for tag, size, add in (
        (POSE_TAG[d], POSE_SIZE[d], graph.add_poses),
        (LANDMARK_TAG[d], d, graph.add_landmarks),
    ):
        block = records.take(tag, 1, size)
        ids = block.ids[:, 0]
        with blaming(path, block.lines):
            _, firsts, groups = np.unique(ids, return_index=True, return_inverse=True)
            clash = block.numbers != block.numbers[firsts[groups]]
            refuse(clash, "vertex {} was declared before with another value; keep one", ids)
            add(ids, block.numbers)

    offsets = records.take(OFFSET_TAG, 1, 7)
    with blaming(path, offsets.lines):
        offsets = offsets._replace(
            numbers=as_poses(offsets.numbers, offsets.numbers.shape, "offset")
        )
    for kind, edge in EDGES[d].items():
        if records.has(edge.tag):
            _read_edges(records, graph, kind, edge, offsets)
    for shared in np.intersect1d(graph.poses.ids, graph.landmarks.ids)[:1]:
        graph.warnings.append(
            f"{path}: id {shared} names both a pose and a landmark; they are kept apart"
        )
    _read_fixed(records, graph)
    return graph


def _read_edges(records: Records, graph: Graph, kind: Kind, edge: Edge, offsets: Block) -> None:
    size, rank = kind.measurement_size(graph.dimension), kind.residual_size(graph.dimension)
    arity = 1 if kind.is_prior else 2
    block = records.take(edge.tag, arity + edge.has_offset, size + rank * (rank + 1) // 2)
    information = symmetric(block.numbers[:, size:], rank) / information_scale(rank)
    shares = {kind: np.ones(len(block.lines), bool)}
    if kind.links_poses:
        odometry = odometry_among(block.ids, graph.poses.ids)
        shares = {Kind.ODOMETRY: odometry, kind: ~odometry}
    for share, rows in shares.items():
        ids, lines = block.ids[rows], block.lines[rows]
        options: FactorOptions = {"information": information[rows], "ids": lines}
        with blaming(records.path, lines):
            if edge.has_offset:
                reason = f"offset {{}} is not declared; add its {OFFSET_TAG} line"
                refuse(~np.isin(ids[:, -1], offsets.ids), reason, ids[:, -1])
                order = np.argsort(offsets.ids[:, 0])
                found = np.searchsorted(offsets.ids[order, 0], ids[:, -1])
                options["mounting"] = offsets.numbers[order[found]]
            other = None if kind.is_prior else ids[:, 1]
            graph.add_factors(share, ids[:, 0], other, block.numbers[rows, :size], **options)


def _read_fixed(records: Records, graph: Graph) -> None:
    lines, ids = records.take_ids("FIX")
    poses, landmarks = (t.take(~np.isnan(t.values[:, 0])) for t in (graph.poses, graph.landmarks))
    is_pose = np.isin(ids, poses.ids)
    with blaming(records.path, lines):
        unknown = ~is_pose & ~np.isin(ids, landmarks.ids)
        refuse(unknown, "FIX names vertex {}, which has no value; add its VERTEX line", ids)
    graph.add_poses(ids[is_pose], poses.at(ids[is_pose]), fixed=True)
    graph.add_landmarks(ids[~is_pose], landmarks.at(ids[~is_pose]), fixed=True)
