"""g2o's tags, planar and spatial."""

from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats
from graphslam.factors.kinds import Kind
from graphslam.formats.loading import Loader
from graphslam.formats.records import Block, Records
from graphslam.formats.text import blaming
from graphslam.geometry import POSE_SIZE
from graphslam.graph import Graph
from graphslam.model.losses import Cauchy
from graphslam.model.types import FactorType
from graphslam.model.validation import as_poses, refuse, symmetric


class Edge(NamedTuple):
    tag: str
    has_offset: bool = False


POSE_TAG = {2: "VERTEX_SE2", 3: "VERTEX_SE3:QUAT"}
LANDMARK_TAG = {2: "VERTEX_XY", 3: "VERTEX_TRACKXYZ"}
OFFSET_TAG = "PARAMS_SE3OFFSET"
EDGES: dict[int, dict[FactorType, Edge]] = {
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
        Kind.POSITION_PRIOR: Edge("EDGE_SE3_XYZ_PRIOR", has_offset=True),
    },
}
TAGS = {d: [POSE_TAG[d], LANDMARK_TAG[d], *(e.tag for e in EDGES[d].values())] for d in (2, 3)}
HDL_PRIOR_TAG = "EDGE_SE3_PRIORXYZ"  # hdl_graph_slam's position prior, which g2o itself skips
TAGS[3].append(HDL_PRIOR_TAG)
SWITCHABLE_TAG = {2: "EDGE_SE2_SWITCHABLE", 3: "EDGE_SE3_SWITCHABLE"}


def information_scale(size: int) -> Floats:
    """What takes our information to g2o's, whose 3D rotation residual is half of ours."""
    axes = np.array([1.0, 1, 1, 2, 2, 2])[:size]
    return np.outer(axes, axes)


def read(records: Records, loader: Loader, *, as_gtsam: bool = False) -> None:
    """GTSAM weighs whole angles where g2o weighs halves, and keeps landmarks' ids apart."""
    graph, d = loader.graph, loader.graph.dimension
    landmarks = records.take(LANDMARK_TAG[d], 1, d)
    loader.add_vertices(landmarks, graph.add_landmarks)
    loader.add_vertices(records.take(POSE_TAG[d], 1, POSE_SIZE[d]), graph.add_poses)
    records.take("PARAMS_SE2OFFSET", 1, 3)  # no edge that we read refers to one
    offsets = records.take(OFFSET_TAG, 1, 7)
    with blaming(records.path, offsets.lines):
        offsets = offsets._replace(
            numbers=as_poses(offsets.numbers, offsets.numbers.shape, "offset")
        )

    for kind, edge in EDGES[d].items():
        if records.has(edge.tag):
            id_count = (1 if kind.is_prior else 2) + edge.has_offset
            block, information = _take_edges(records, edge.tag, id_count, kind, d)
            if as_gtsam and information is not None:
                information = information * information_scale(information.shape[1])
            applied = edge.has_offset and kind is not Kind.POSITION_PRIOR  # g2o ignores that one
            mountings = _mountings(records, block, offsets) if applied else None
            loader.add_edges(kind, block, information, mountings=mountings)
    if d == 3:
        kind = Kind.POSITION_PRIOR
        loader.add_edges(kind, *_take_edges(records, HDL_PRIOR_TAG, 1, kind, d))
    if records.has(SWITCHABLE_TAG[d]):
        _read_switchable(records, loader)
    shared = np.intersect1d(graph.poses.ids, graph.landmarks.ids, assume_unique=True)
    if len(shared) and not as_gtsam:
        loader.warn(f"id {shared[0]} names both a pose and a landmark; they are kept apart")


def _take_edges(
    records: Records, tag: str, id_count: int, kind: FactorType, d: int
) -> tuple[Block, Floats | None]:
    size, rank = kind.measurement_size(d), kind.residual_size(d)
    triangle = rank * (rank + 1) // 2
    block = records.take(tag, id_count, size + triangle, optional=triangle)
    if block.numbers.shape[1] == size:
        return block, None
    information = symmetric(block.numbers[:, size:], rank) / information_scale(rank)
    return block._replace(numbers=block.numbers[:, :size]), information


def _mountings(records: Records, block: Block, offsets: Block) -> Floats:
    wanted = block.ids[:, -1]
    with blaming(records.path, block.lines):
        reason = f"offset {{}} is not declared; add its {OFFSET_TAG} line"
        refuse(~np.isin(wanted, offsets.ids), reason, wanted)
    order = np.argsort(offsets.ids[:, 0])
    return offsets.numbers[order[np.searchsorted(offsets.ids[order, 0], wanted)]]


def _read_switchable(records: Records, loader: Loader) -> None:
    """A switch with a prior of weight w fades an edge out from √w deviations on. So does Cauchy."""
    d, kind = loader.graph.dimension, Kind.RELATIVE_POSE
    records.take("VERTEX_SWITCH", 1, 1)
    weights = records.take("EDGE_SWITCH_PRIOR", 1, 2).numbers[:, 1]
    scale = float(np.median(weights).clip(1e-6, 1e12)) ** 0.5 if len(weights) else 1.0
    block, information = _take_edges(records, SWITCHABLE_TAG[d], 3, kind, d)
    loader.add_edges(kind, block, information, loss=Cauchy(scale), closures=True)
    loader.warn(
        f"{len(block.lines)} switchable edges are closures with a Cauchy loss of scale {scale:g}"
    )


def read_fixed(records: Records, graph: Graph) -> None:
    lines, ids = records.take_ids("FIX")
    poses, landmarks = (t.take(~np.isnan(t.values[:, 0])) for t in (graph.poses, graph.landmarks))
    is_pose = np.isin(ids, poses.ids)
    with blaming(records.path, lines):
        unknown = ~is_pose & ~np.isin(ids, landmarks.ids)
        refuse(unknown, "FIX names vertex {}, which has no value; add its VERTEX line", ids)
    graph.add_poses(ids[is_pose], poses.at(ids[is_pose]), fixed=True)
    graph.add_landmarks(ids[~is_pose], landmarks.at(ids[~is_pose]), fixed=True)
