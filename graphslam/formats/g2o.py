"""g2o's tags, planar and spatial, with those that other programs add to its files."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ids
from graphslam.factors import planes, priors
from graphslam.factors.graph import Graph
from graphslam.factors.kinds import Kind
from graphslam.factors.similarity import MONOCULAR_SCALE, SIMILARITY
from graphslam.formats import g2o_addons as addons
from graphslam.formats.loading import Loader, own_id_slots
from graphslam.formats.records import Block, Records
from graphslam.formats.text import blaming
from graphslam.geometry import POSE_SIZE
from graphslam.model.graph import variables_of
from graphslam.model.losses import Cauchy
from graphslam.model.types import LANDMARK, FactorType
from graphslam.model.validation import as_poses, refuse, symmetric


def _information_scale(size: int) -> Floats:
    """What takes our information to g2o's, whose 3D rotation residual is half of ours."""
    axes = np.array([1.0, 1, 1, 2, 2, 2])[:size]
    return np.outer(axes, axes)


def _read_halves(measured: Floats, information: Floats) -> addons.Measured:
    return measured, information / _information_scale(information.shape[1])


def _write_halves(measured: Floats, information: Floats) -> addons.Measured:
    return measured, information * _information_scale(information.shape[1])


class Edge(NamedTuple):
    tag: str
    has_offset: bool = False
    applies_offset: bool = False
    """g2o ignores the offset of a position prior."""
    read: Callable[[Floats, Floats], addons.Measured] = _read_halves
    write: Callable[[Floats, Floats], addons.Measured] = _write_halves
    sizes: tuple[int, ...] = ()
    """The sizes that its measurement may have, if not ours."""
    rank: int = 0
    """The size of its residual, if not ours."""
    reader: str = ""
    """Who reads it, if g2o does not."""


POSE_TAG = {2: "VERTEX_SE2", 3: "VERTEX_SE3:QUAT"}
LANDMARK_TAG = {2: "VERTEX_XY", 3: "VERTEX_TRACKXYZ"}
PLANE_TAG = "VERTEX_PLANE"
SIMILARITY_TAG = "VERTEX_SIM3:EXPMAP"
OFFSET_TAG = "PARAMS_SE3OFFSET"
_HDL = "hdl_graph_slam"
_RANGE = Edge("EDGE_RANGE_SE2_XY", reader="programs for range-only SLAM")
EDGES: dict[int, dict[FactorType, Edge]] = {
    2: {
        Kind.RELATIVE_POSE: Edge("EDGE_SE2"),
        Kind.POINT: Edge("EDGE_SE2_XY"),
        Kind.BEARING: Edge("EDGE_BEARING_SE2_XY"),
        Kind.RANGE: _RANGE,
        Kind.POSE_PRIOR: Edge("EDGE_PRIOR_SE2"),
        Kind.POSITION_PRIOR: Edge("EDGE_PRIOR_SE2_XY"),
        LANDMARK.prior: Edge("EDGE_PRIOR_XY"),
    },
    3: {
        Kind.RELATIVE_POSE: Edge("EDGE_SE3:QUAT"),
        Kind.POINT: Edge("EDGE_SE3_TRACKXYZ", has_offset=True, applies_offset=True),
        Kind.POSE_PRIOR: Edge("EDGE_SE3_PRIOR", has_offset=True, applies_offset=True),
        Kind.POSITION_PRIOR: Edge("EDGE_SE3_XYZ_PRIOR", has_offset=True),
        LANDMARK.prior: Edge("EDGE_POINTXYZ_PRIOR"),
        planes.SIGHTING: Edge("EDGE_SE3_PLANE", reader=_HDL),
        priors.DIRECTION: Edge(
            "EDGE_SE3_PRIORVEC",
            read=addons.read_direction,
            write=addons.write_direction,
            rank=3,
            reader=_HDL,
        ),
        SIMILARITY: Edge(
            "EDGE_SIM3:EXPMAP",
            read=addons.read_similarity,
            write=addons.write_similarity,
            sizes=(8, 7),
        ),
    },
}
_ONLY_READ: dict[int, list[tuple[FactorType, Edge]]] = {
    2: [(Kind.POINT, Edge("LANDMARK2"))],
    3: [
        (Kind.POSITION_PRIOR, Edge("EDGE_SE3_PRIORXYZ")),
        (
            Kind.POSITION_PRIOR,
            Edge("EDGE_SE3_PRIORXY", read=addons.read_level_position, sizes=(2,), rank=2),
        ),
        (
            Kind.POSE_PRIOR,
            Edge("EDGE_SE3_PRIORQUAT", read=addons.read_rotation, sizes=(4,), rank=3),
        ),
    ],
}
_READ = {d: [*EDGES[d].items(), *_ONLY_READ[d]] for d in (2, 3)}
SWITCHABLE_TAG = {2: "EDGE_SE2_SWITCHABLE", 3: "EDGE_SE3_SWITCHABLE"}
TAGS = {
    d: [POSE_TAG[d], LANDMARK_TAG[d], SWITCHABLE_TAG[d], *(edge.tag for _, edge in _READ[d])]
    for d in (2, 3)
}
TAGS[3] += [PLANE_TAG, SIMILARITY_TAG]


def read(records: Records, loader: Loader, *, as_gtsam: bool = False) -> None:
    """GTSAM weighs whole angles where g2o weighs halves, and keeps landmarks' ids apart."""
    graph, d = loader.graph, loader.graph.dimension
    landmarks = records.take(LANDMARK_TAG[d], 1, d)
    loader.add_vertices(landmarks, graph.add_landmarks)
    loader.add_vertices(records.take(POSE_TAG[d], 1, POSE_SIZE[d]), graph.add_poses)
    if d == 3:
        _read_planes_and_similarities(records, loader)
    records.take("PARAMS_SE2OFFSET", 1, 3)  # no edge that we read refers to one
    offsets = records.take(OFFSET_TAG, 1, 7)
    with blaming(records.path, offsets.lines):
        offsets = offsets._replace(
            numbers=as_poses(offsets.numbers, offsets.numbers.shape, "offset")
        )

    for kind, edge in _READ[d]:
        if not records.has(edge.tag):
            continue
        id_count = len(own_id_slots(kind)) + edge.has_offset
        block, information = _take_edges(records, edge, id_count, kind, d)
        if as_gtsam and information is not None and kind.measures_pose and not edge.rank:
            information = information * _information_scale(information.shape[1])
        if edge is _RANGE and information is None:  # common even where odometry has its own
            loader.warn(f"{edge.tag} has no information, so a deviation of 1 is assumed")
            loader.add_edges(kind, block, np.ones((len(block.lines), 1, 1)), assumed=True)
        elif kind is priors.DIRECTION:
            _add_directions(loader, block, information)
        else:
            mountings = _mountings(records, block, offsets) if edge.applies_offset else None
            loader.add_edges(kind, block, information, mountings=mountings)
    if records.has(SWITCHABLE_TAG[d]):
        _read_switchable(records, loader)
    for table in variables_of(graph)[1:]:
        shared = np.intersect1d(graph.poses.ids, table.ids, assume_unique=True)
        if len(shared) and not (as_gtsam or table.kind.per_pose):
            loader.warn(f"id {shared[0]} names both a pose and a {table.noun}; they are kept apart")


def _read_planes_and_similarities(records: Records, loader: Loader) -> None:
    def add_planes(ids: Ids, numbers: Floats) -> None:
        loader.graph.add_variables(planes.PLANE, ids, numbers[:, :4])

    def add_similarities(ids: Ids, numbers: Floats) -> None:
        values = addons.similarities(numbers)
        loader.graph.add_poses(ids, values[:, :7])
        loader.graph.add_variables(MONOCULAR_SCALE, ids, values[:, 7:])

    # A colour may follow a plane, and a camera's four intrinsics a logarithm.
    for tag, sizes, add in (
        (PLANE_TAG, (7, 4), add_planes),
        (SIMILARITY_TAG, (8, 11, 7), add_similarities),
    ):
        if records.has(tag):
            loader.add_vertices(records.take(tag, 1, *sizes), add)


def _take_edges(
    records: Records, edge: Edge, id_count: int, kind: FactorType, d: int
) -> tuple[Block, Floats | None]:
    """Only an edge whose numbers are ours may lack information."""
    sizes, rank = edge.sizes or (kind.measurement_size(d),), edge.rank or kind.residual_size(d)
    triangle = rank * (rank + 1) // 2
    bare = sizes if edge.read is _read_halves else ()
    block = records.take(edge.tag, id_count, *(size + triangle for size in sizes), *bare)
    if block.numbers.shape[1] in bare:
        return block, None
    with blaming(records.path, block.lines):
        stated = symmetric(block.numbers[:, -triangle:], rank)
        measured, information = edge.read(block.numbers[:, :-triangle], stated)
    return block._replace(numbers=measured), information


def _add_directions(loader: Loader, block: Block, information: Floats | None) -> None:
    assert information is not None
    vertical = (block.numbers[:, 3:] == [0, 0, 1]).all(axis=1)
    ups = block._replace(numbers=block.numbers[:, :3])
    loader.add_edges(priors.GRAVITY, ups.take(vertical), information[vertical])
    loader.add_edges(priors.DIRECTION, block.take(~vertical), information[~vertical])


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
    block, information = _take_edges(records, Edge(SWITCHABLE_TAG[d]), 3, kind, d)
    loader.add_edges(kind, block, information, loss=Cauchy(scale), closures=True)
    loader.warn(
        f"{len(block.lines)} switchable edges are closures with a Cauchy loss of scale {scale:g}"
    )


def read_fixed(records: Records, graph: Graph) -> None:
    """An id that several types share is the pose's, with what belongs to that, or the first's."""
    lines, ids = records.take_ids("FIX")
    unknown = np.ones(len(ids), bool)
    for table in variables_of(graph):
        named = np.isin(ids, table.ids[~np.isnan(table.values[:, 0])])
        held = ids[named & (unknown | table.kind.per_pose)]
        graph.add_variables(table.kind, held, table.at(held), fixed=True)
        unknown &= ~named
    with blaming(records.path, lines):
        refuse(unknown, "FIX names vertex {}, which has no value; add its VERTEX line", ids)
