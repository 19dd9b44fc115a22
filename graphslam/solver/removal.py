"""Remove poses and landmarks for good, and keep what their factors said of the rest."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from graphslam import geometry
from graphslam.arrays import Ids, Ints, Mask
from graphslam.graph import MADE_IDS, Graph, with_tables
from graphslam.model.errors import GraphError
from graphslam.model.tables import Factors, Joint, Trust, Waypoints
from graphslam.solver.gauge import Gauge
from graphslam.solver.marginal import marginal, thinned
from graphslam.solver.problem import JointTerm, Problem, Term, joints_in_use
from graphslam.sparse.adjacency import components

MOST_NEIGHBOURS = 1000
KEPT = -1


def marginalize(
    graph: Graph, *, poses: ArrayLike = (), landmarks: ArrayLike = (), thin: bool = False
) -> Graph:
    """Return a solved graph without these variables. The others keep their means and covariances.

    Each connected group that goes leaves one dense Gaussian on its neighbours. With `thin` it
    leaves a tree of ordinary factors instead, which is sparse and any format holds, but is
    approximate.
    """
    problem = solved_problem(graph)
    going = np.zeros(problem.node_count, bool)
    going[graph.poses.rows(poses)] = True
    going[problem.pose_count + graph.landmarks.rows(landmarks)] = True
    groups = components(len(going), problem.edges[going[problem.edges].all(axis=1)])
    return remove(graph, np.where(going, groups, KEPT), {}, thin)


def solved_problem(graph: Graph) -> Problem:
    problem = Problem.of(graph)
    if np.isnan(problem.guess).any():
        raise GraphError("some variables have no value; pass the `graph` of a result of optimize")
    return problem


def remove(graph: Graph, groups: Ints, bases: Mapping[int, int], thin: bool) -> Graph:
    """`groups` labels the nodes that go; no factor may tie two groups.

    `bases` may name the pose to which a group's factors refer. The group then takes in any earlier
    joint of that pose.
    """
    problem, going = Problem.of(graph), groups != KEPT
    count, held = problem.pose_count, Gauge.of(problem).held
    if going[:count].all():
        raise GraphError("at least one pose must stay; reduce gives the form over landmarks alone")
    tables = [table.take(table.in_use) for table in graph.factors.values() if table.in_use.any()]
    owners = [groups[term.nodes].max(axis=1) for term in problem.terms]
    joints, absorbed, of_base = joints_in_use(graph), {}, {b: g for g, b in bases.items()}
    for joint, term in zip(joints, problem.joints, strict=True):
        group = int(groups[term.nodes].max())
        if (group := of_base.get(int(term.nodes[0]), KEPT) if group == KEPT else group) != KEPT:
            absorbed[joint] = group, term
            for table, owner in zip(tables, owners, strict=True):
                owner[np.isin(table.ids, joint.members)] = group

    made, new_joints = [], [joint for joint in joints if joint not in absorbed]
    ids = np.concatenate([table.ids for table in graph.factors.values()])
    next_id = int(ids[(ids >= MADE_IDS) & (ids < 2 * MADE_IDS)].max(initial=MADE_IDS - 1)) + 1
    orders = [np.argsort(owner, kind="stable") for owner in owners]
    ordered = [owner[order] for owner, order in zip(owners, orders, strict=True)]
    for group in np.unique(groups[going]).tolist():
        spans = (slice(*np.searchsorted(labels, [group, group + 1])) for labels in ordered)
        terms = [
            t.take(order[s])
            for t, order, s in zip(problem.terms, orders, spans, strict=True)
            if s.stop > s.start
        ]
        inner = tuple(term for owner, term in absorbed.values() if owner == group)
        if terms and (
            left := _left_by(
                replace(problem, terms=terms, joints=inner), going, held, bases.get(group)
            )
        ):
            first = next_id
            for member in thinned(left) if thin else left.members:
                made.append(_factors(graph, member, next_id))
                next_id += len(member)
            if not thin:
                members = np.arange(first, next_id, dtype=np.uint64)
                new_joints.append(Joint(members, left.offset, left.information))

    gone = np.concatenate(
        [table.ids[owner != KEPT] for table, owner in zip(tables, owners, strict=True)] or [ids[:0]]
    )
    smaller = _without(graph, going[:count], going[count:], gone, made)
    smaller.joints = tuple(new_joints)
    return smaller


def _left_by(part: Problem, going: Mask, held: Mask, base: int | None) -> JointTerm | None:
    nodes = np.unique(np.concatenate([term.nodes.ravel() for term in part.terms]))
    staying = nodes[~going[nodes]]
    if len(staying) > MOST_NEIGHBOURS:
        raise GraphError(
            f"what would go ties {len(staying):,} variables together, and the limit is "
            f"{MOST_NEIGHBOURS:,}; keep the landmarks that were seen most, or remove fewer poses"
        )
    if base is None and len(staying):
        # Landmarks alone need a pose to refer to, though they say nothing of it.
        others = np.flatnonzero(~going[: part.pose_count])
        base = int(
            staying[0]
            if staying[0] < part.pose_count
            else others[np.abs(others - nodes[0]).argmin()]
        )
    if base is None:
        return None
    nodes = np.union1d(nodes, [base])

    def local(terms: list[Term]) -> list[Term]:
        return [term.with_nodes(np.searchsorted(nodes, term.nodes)) for term in terms]

    joints = tuple(replace(joint, members=local(joint.members)) for joint in part.joints)
    count = int(np.searchsorted(nodes, part.pose_count))
    small = Problem(count, part.guess[nodes], part.fixed[nodes], local(part.terms), joints)
    left = marginal(small, going[nodes], held[nodes], int(np.searchsorted(nodes, base)))
    return left and replace(left, members=[t.with_nodes(nodes[t.nodes]) for t in left.members])


def _factors(graph: Graph, term: Term, first_id: int) -> Factors:
    count, names = len(term), np.append(graph.poses.ids, graph.landmarks.ids)
    return Factors(
        ids=np.arange(first_id, first_id + count, dtype=np.uint64),
        variables=names[term.nodes],
        trust=np.full(count, Trust.KEEP, np.uint8),
        identities=np.zeros(count, np.uint8),
        signatures=np.full(count, np.nan),
        kind=term.kind,
        **{name: column for name, column in term.columns().items() if name != "nodes"},
    )


def _without(graph: Graph, poses: Mask, landmarks: Mask, gone: Ids, made: list[Factors]) -> Graph:
    """Scans and unused factors go with their variables. Waypoints move to a pose that stays."""
    tables = []
    for table in graph.factors.values():
        dead = np.isin(table.ids, gone) | poses[graph.poses.rows(table.pose_ids)].any(axis=1)
        dead |= (
            np.isin(table.landmark_ids, graph.landmarks.ids[landmarks]).any(axis=1)
            & table.has_variables
        )
        tables.append(table.take(~dead))
    tables += made
    kinds = {table.kind for table in tables}
    joined = [Factors.concatenate([t for t in tables if t.kind is kind]) for kind in kinds]

    staying, riders = graph.poses.take(~poses), graph.waypoints
    carriers = (np.searchsorted(staying.ids, riders.poses, "right") - 1).clip(0)
    robots = graph.poses.robots[graph.poses.rows(riders.poses)]
    carriers = np.minimum(carriers + (staying.robots[carriers] != robots), len(staying) - 1)
    shifts = geometry.between(staying.values[carriers], graph.poses.at(riders.poses))
    riders = Waypoints(
        staying.ids[carriers], riders.stamps, geometry.compose(shifts, riders.offsets)
    )
    scans = graph.scans.take(np.isin(graph.scans.poses, staying.ids))
    return with_tables(graph, staying, graph.landmarks.take(~landmarks), riders, scans, *joined)
