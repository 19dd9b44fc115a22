"""Lifelong mapping: fold each further visit to a place into what is known of that place."""

import itertools

import numpy as np

from graphslam.arrays import Floats, Ints, Mask
from graphslam.model.graph import FactorGraph, G
from graphslam.model.tables import Factors, Identity
from graphslam.solver.marginalizing import KEPT, remove, solved_problem, with_belongings
from graphslam.solver.problem import Problem
from graphslam.sparse.adjacency import components

RECENT = 30  # poses: each robot's newest stay, and a visit so long ago is an earlier one
REGION = 20  # poses of a first visit, on which later visits leave one joint
CELL_STEPS = 1.5  # the side of a place, in typical steps; larger places keep fewer poses
LEAST_CELL_M = 0.25  # so that a robot that mostly stands still has places too
_NEWEST = -2


def prune(graph: G) -> G:
    """Return a solved graph without the poses of repeat visits. Its size then follows the area.

    They are marginalised region by region. The odometry from one region to the next is dropped
    where both ends are tied to the map without it; that alone loses information, and keeps the rest
    sparse.
    """
    problem = solved_problem(graph)
    count, robots = problem.pose_count, graph.poses.robots
    regions = _regions(problem)
    for robot in np.unique(robots):
        newest = np.flatnonzero(robots == robot)[-RECENT:]
        regions[newest] = np.where(regions[newest] == KEPT, KEPT, _NEWEST)
    regions[problem.fixed[:count]] = KEPT
    regions[_only_viewers(graph, regions)] = KEPT
    if not (regions >= 0).any():
        return graph

    stretches = np.cumsum(np.diff(regions, prepend=regions[0]) != 0)
    tied = _tied(problem, regions, stretches)[stretches] & (regions != KEPT)

    def stays(table: Factors) -> Mask:
        if not table.kind.links_poses:
            return np.ones(len(table), bool)
        ends = graph.poses.rows(table.variables)
        crossing = (np.diff(regions[ends])[:, 0] != 0) & tied[ends].all(axis=1)
        return ~crossing | np.isin(table.ids, members)

    members = np.concatenate([graph.poses.ids[:0], *(joint.members for joint in graph.joints)])
    cut = graph.filter_factors(stays)
    rows, going = np.flatnonzero(regions >= 0), np.zeros(problem.node_count, bool)
    going[rows] = True
    edges, going = Problem.of(cut).edges, with_belongings(graph, going)
    _, firsts, places = np.unique(regions[rows], return_index=True, return_inverse=True)
    mates = np.column_stack([rows, rows[firsts[places]]])
    groups = components(len(going), np.vstack([edges[going[edges].all(axis=1)], mates]))
    bases = {group: int(regions[group]) for group in np.unique(groups[rows]).tolist()}
    return remove(cut, np.where(going, groups, KEPT), bases, thin=False)


def _regions(problem: Problem) -> Ints:
    """Return for each pose of a repeat visit the first pose of its region, and else KEPT."""
    positions: Floats = problem.guess[: problem.pose_count, : problem.dimension]
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    size = max(CELL_STEPS * np.percentile(steps, 75) if len(steps) else 0, LEAST_CELL_M)
    around = list(itertools.product((-1, 0, 1), repeat=problem.dimension))
    firsts: dict[tuple[int, ...], int] = {}
    keepers: list[int] = []
    regions = np.full(len(positions), KEPT)
    cells = np.column_stack([problem.parts[: len(positions)], positions // size]).astype(int)
    for row, (part, *cell) in enumerate(cells.tolist()):
        near = ((part, *map(sum, zip(cell, shift, strict=True))) for shift in around)
        rank = min((firsts[key] for key in near if key in firsts), default=None)
        if rank is not None and keepers[rank] <= row - RECENT:
            regions[row] = keepers[rank - rank % REGION]
        else:
            firsts.setdefault((part, *cell), len(keepers))
            keepers.append(row)
    return regions


def _only_viewers(graph: FactorGraph, regions: Ints) -> Ints:
    """Return the first pose that saw each matched landmark which no pose that stays has seen.

    A marginal alone does not say where a landmark lies among its neighbours sharply enough for
    association to know it again.
    """
    sights = [np.empty((0, 2), np.int64)]
    for table in graph.factors.values():
        if table.kind.is_sighting:
            poses, landmarks = table.variables[
                table.in_use & (table.identities == Identity.MATCHED)
            ].T
            sights.append(
                np.column_stack([graph.poses.rows(poses), graph.landmarks.rows(landmarks)])
            )
    pairs = np.unique(np.concatenate(sights), axis=0)
    pairs = pairs[~np.isin(pairs[:, 1], pairs[regions[pairs[:, 0]] == KEPT, 1])]
    return pairs[np.unique(pairs[:, 1], return_index=True)[1], 0]


def _tied(problem: Problem, regions: Ints, stretches: Ints) -> Mask:
    """Mark the stretches that a closure, or enough landmarks, tie to first visits."""
    tied, sights = np.zeros(stretches[-1] + 1, bool), [np.empty((0, 2), np.int64)]
    for term in problem.terms:
        if term.kind.is_closure:
            for own, other in term.nodes.T, term.nodes.T[::-1]:
                tied[stretches[own[regions[other] == KEPT]]] = True
        elif term.kind.places_landmark:
            sights.append(term.nodes)
    poses, landmarks = np.concatenate(sights).T
    known = np.isin(landmarks, landmarks[regions[poses] == KEPT])
    distinct = np.unique(np.column_stack([stretches[poses], landmarks])[known], axis=0)
    return tied | (np.bincount(distinct[:, 0], minlength=len(tied)) >= problem.dimension)
