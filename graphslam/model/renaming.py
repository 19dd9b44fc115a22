"""A graph's variables under other ids."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from graphslam.arrays import Ids
from graphslam.model.graph import FactorGraph, G, variables_of, with_tables
from graphslam.model.tables import Table
from graphslam.model.types import POSE, VariableType

SYMBOLS = 26  # the letters a to z
INDEX_BITS = 56  # of a symbol key; a letter stands above them


def renamed(graph: G, pose_ids: Ids, others: Mapping[VariableType, Ids] | None = None) -> G:
    """Return a copy with these distinct ids, given in the order of their rows."""
    new_ids = {POSE: pose_ids, **(others or {})}

    def new(kind: VariableType, ids: Ids) -> Ids:
        kind = POSE if kind.per_pose else kind
        return new_ids[kind][graph.variables(kind).rows(ids)] if kind in new_ids else ids

    tables: list[Table] = []
    for table in variables_of(graph):
        table = replace(table, ids=new(table.kind, table.ids))
        if table.kind == POSE:
            indices = np.where(graph.poses.robots < 0, pose_ids, graph.poses.indices)
            table = replace(graph.poses, ids=table.ids, indices=indices)
        tables.append(table.take(np.argsort(table.ids)))
    for factors in graph.factors.values():
        variables = factors.variables.copy()
        for column, kind in zip(variables.T, factors.kind.variables, strict=True):
            known = factors.has_variables | kind.per_pose
            column[known] = new(kind, column[known])
        tables.append(replace(factors, variables=variables))
    riders = (replace(t, poses=new(POSE, t.poses)) for t in (graph.waypoints, graph.scans))
    return with_tables(graph, *tables, *riders)


def ids_from_indices(graph: FactorGraph) -> Ids:
    """Return an id for each pose of a graph in which all poses have a robot.

    That is the robot's own index unless two robots use one index. Then it is a symbol key (a, b, …)
    or, where those do not suffice, a running number.
    """
    indices, robots = graph.poses.indices, graph.poses.robots
    if len(np.unique(indices)) == len(indices):
        return indices
    if len(graph.robots) <= SYMBOLS and indices.max() < 2**INDEX_BITS:
        return indices | (robots + ord("a")).astype(np.uint64) << np.uint64(INDEX_BITS)
    return np.argsort(np.lexsort((indices, robots))).astype(np.uint64)
