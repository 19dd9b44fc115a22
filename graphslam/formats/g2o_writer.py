"""Write a graph as g2o, at full precision: parameters, vertices, edges, and then FIX.

FIX comes last because GTSAM's planar reader stops at it.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ids
from graphslam.factors import oriented_landmarks, priors
from graphslam.factors.graph import Graph
from graphslam.factors.kinds import Kind
from graphslam.factors.oriented_landmarks import ORIENTED_LANDMARK
from graphslam.factors.planes import PLANE
from graphslam.factors.similarity import MONOCULAR_SCALE
from graphslam.formats import exporting, g2o
from graphslam.formats.g2o_addons import spell_similarities
from graphslam.formats.loading import own_id_slots
from graphslam.formats.records import format_records
from graphslam.formats.text import write_lines
from graphslam.model.graph import variables_of
from graphslam.model.tables import Factors
from graphslam.model.types import LANDMARK, POSE, FactorType, VariableType
from graphslam.model.validation import upper_triangles

LARGEST_ID = 2**31 - 1  # g2o's ids are C ints
_PLANE_COLOUR = [0.2, 0.2, 0.2]  # g2o's default


def _as_third_axis(kind: FactorType) -> Callable[[Factors], Factors]:
    """Recast a prior on one number as one on three, with no weight on the first two."""
    return lambda table: replace(
        table,
        kind=kind,
        measurements=np.pad(table.measurements, [(0, 0), (2, 0)]),
        information=np.pad(table.information, [(0, 0), (2, 0), (2, 0)]),
    )


def _as_direction(table: Factors) -> Factors:
    up = np.tile([0.0, 0, 1], (len(table), 1))
    return replace(table, kind=priors.DIRECTION, measurements=np.hstack([table.measurements, up]))


# Types that g2o has under another name. The ids stay those of the types of variable they were.
_RECASTS: dict[tuple[FactorType, int], Callable[[Factors], Factors]] = {
    (priors.HEADING, 2): _as_third_axis(Kind.POSE_PRIOR),
    (priors.HEIGHT, 3): _as_third_axis(Kind.POSITION_PRIOR),
    (priors.GRAVITY, 3): _as_direction,
}
_ALIKE = {
    Kind.ODOMETRY: Kind.RELATIVE_POSE,
    oriented_landmarks.SIGHTING: Kind.RELATIVE_POSE,
    ORIENTED_LANDMARK.prior: Kind.POSE_PRIOR,
}


def write_g2o(graph: Graph, path: Path) -> list[str]:
    d = graph.dimension
    tags = {
        POSE: g2o.POSE_TAG[d],
        LANDMARK: g2o.LANDMARK_TAG[d],
        ORIENTED_LANDMARK: g2o.POSE_TAG[d],
    }
    tags |= {PLANE: g2o.PLANE_TAG} if d == 3 else {}
    notes = exporting.variables_left_out(graph, *tags, MONOCULAR_SCALE)
    names = _vertex_ids(graph, tags, notes)
    if ORIENTED_LANDMARK in names:
        notes.append("g2o has no oriented landmarks, so they are written as poses")
    vertices = _similarity_vertices(graph, notes) if d == 3 else {}
    for kind, ids in names.items():
        values = graph.variables(kind).values
        if kind == PLANE:
            values = np.hstack([values, np.tile(_PLANE_COLOUR, (len(ids), 1))])
        plain = zip(ids.tolist(), format_records(tags[kind], ids[:, None], values), strict=True)
        vertices = dict(plain) | vertices if kind == POSE else vertices | dict(plain)

    offsets: list[Floats] = []
    edges: list[tuple[int, str]] = []
    for table in exporting.tables_in_use(graph, notes):
        if (table.kind, d) in _RECASTS:
            table = _RECASTS[table.kind, d](table)
        table = exporting.without_mountings(table)  # GTSAM reads no offset of a point
        edge = g2o.EDGES[d].get(_ALIKE.get(table.kind, table.kind))
        if edge is None or (exporting.is_mounted(table) and not edge.applies_offset):
            notes.append(exporting.left_out(table))
            continue
        if edge.reader:
            notes.append(f"g2o itself skips {edge.tag}, which is a record of {edge.reader}")
        if table.kind.measures == PLANE:
            table = _facing_their_planes(table, graph)
        ends = [list(table.named())[slot] for slot in own_id_slots(table.kind)]
        ids = np.column_stack([names[own][graph.variables(own).rows(end)] for own, end in ends])
        if edge.has_offset:
            mountings = table.mountings if table.kind.mounted else geometry.identity(d)
            mountings = np.broadcast_to(mountings, (len(table), 7))
            distinct, which = np.unique(mountings, axis=0, return_inverse=True)
            ids = np.column_stack([ids, (len(offsets) + which.ravel()).astype(np.uint64)])
            offsets.extend(distinct)
        measured, information = edge.write(table.measurements, table.information)
        lines = format_records(edge.tag, ids, np.hstack([measured, upper_triangles(information)]))
        edges += zip(table.ids.tolist(), lines, strict=True)

    offset_ids = np.arange(len(offsets), dtype=np.uint64)[:, None]
    write_lines(
        path,
        [
            *format_records(g2o.OFFSET_TAG, offset_ids, np.array(offsets)),
            *vertices.values(),
            *(line for _, line in sorted(edges)),
            *(f"FIX {k}" for own, ids in names.items() for k in ids[graph.variables(own).fixed]),
        ],
    )
    return list(dict.fromkeys(notes))


def _vertex_ids(
    graph: Graph, tags: dict[VariableType, str], notes: list[str]
) -> dict[VariableType, Ids]:
    """All vertices share one space of ids, in which the poses keep theirs."""
    names, used = {}, np.empty(0, np.uint64)
    for table in variables_of(graph):
        if table.kind not in tags:
            continue
        ids = table.ids
        if np.isin(ids, used).any():
            spare = np.arange(len(used) + len(ids), dtype=np.uint64)
            fits = int(used.max()) + int(ids[-1]) + 1 < 2**64
            ids = ids + used.max() + np.uint64(1) if fits else np.setdiff1d(spare, used)[: len(ids)]
            notes.append(
                f"poses and {table.noun}s share g2o's ids, so the {table.noun}s are renumbered in "
                f"order: {table.ids[0]} is vertex {ids[0]}"
            )
        names[table.kind], used = ids, np.append(used, ids)
    if used.max(initial=0) > LARGEST_ID:
        notes.append(f"GTSAM reads ids above {LARGEST_ID:,}, such as these, but g2o does not")
    return names


def _similarity_vertices(graph: Graph, notes: list[str]) -> dict[int, str]:
    """Return the record of each pose that has a scale."""
    scales = graph.variables(MONOCULAR_SCALE)
    if not len(scales):
        return {}
    poses = graph.poses.take(graph.poses.rows(scales.ids))
    notes.append("versions of g2o that spell similarities as logarithms misread those written here")
    if (poses.fixed != scales.fixed).any():
        notes.append("g2o fixes a pose and its scale together, so each scale is as its pose")
    rigid = (table for table in graph.factors.values() if not table.kind.slots(MONOCULAR_SCALE))
    if any(np.isin(table.pose_ids, scales.ids).any() for table in rigid):
        notes.append("g2o itself takes only Sim(3) edges on poses that have a scale")
    numbers = spell_similarities(np.hstack([poses.values, scales.values]))
    records = format_records(g2o.SIMILARITY_TAG, scales.ids[:, None], numbers)
    return dict(zip(scales.ids.tolist(), records, strict=True))


def _facing_their_planes(table: Factors, graph: Graph) -> Factors:
    """To hdl_graph_slam, (n, d) and (−n, −d) differ. Give each sighting the side of its vertex."""
    poses, planes = (graph.variables(own).at(ids) for own, ids in table.named())
    alike = (geometry.rotate(poses, table.measurements[:, :3]) * planes[:, :3]).sum(axis=1)
    sides = np.copysign(1, alike)[:, None]
    return exporting.restated(table, sides * table.measurements, lambda planes: planes)
