"""Merge and split landmarks by hand, and undo any decision. Each returns a new graph.

The sightings concerned get their identities for good, so no later search takes the change back.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from graphslam.arrays import Ids
from graphslam.factors.graph import Graph
from graphslam.model.decisions import FIRST_SEARCH_ID, Correspondence, Decision
from graphslam.model.errors import GraphError
from graphslam.model.graph import with_tables
from graphslam.model.tables import Identity
from graphslam.model.types import LANDMARK
from graphslam.model.validation import as_ids, refuse


def merge(graph: Graph, target: int, source: int, evidence: Correspondence | None = None) -> Graph:
    """Give all sightings of `source` to `target`. The decision is the last of `decisions`."""
    pairs = (t.landmark_ids for t in graph.factors.values() if t.landmark_ids.shape[1] > 1)
    fixed = graph.landmarks.fixed[graph.landmarks.rows([target, source])[1]]
    if fixed or target == source or any((ids == source).any() for ids in pairs):
        raise GraphError(
            f"landmark {source} is fixed, or is the target, or a factor ties it to another "
            "landmark; name another to merge away"
        )
    moved = sightings_of(graph, source)
    return enact(graph, Decision(_next_id(graph), "merge", source, target, moved, evidence))


def split(graph: Graph, landmark: int, factor_ids: ArrayLike, new: int | None = None) -> Graph:
    """Give some sightings of a landmark to a new one, by default with the next free id."""
    moved, own = np.unique(as_ids(factor_ids, "factor")), sightings_of(graph, landmark)
    refuse(
        ~np.isin(moved, own),
        f"factor {{}} is no sighting of landmark {landmark}; check the id",
        moved,
    )
    if not 0 < len(moved) < len(own):
        raise GraphError(
            f"name some of the {len(own)} sightings of landmark {landmark}, but not all"
        )
    new = _free_id(graph, int(graph.landmarks.ids[-1]) + 1) if new is None else new
    if new in graph.landmarks.ids.tolist():
        raise GraphError(f"landmark {new} exists; choose a free id")
    return enact(graph, Decision(_next_id(graph), "split", landmark, new, moved))


def undo(graph: Graph, decision_id: int) -> Graph:
    """Take back a decision of the user's or of the search's. It stays listed, as undone."""
    decision = next((d for d in graph.decisions if d.id == decision_id and not d.undone), None)
    if decision is None:
        raise GraphError(f"there is no decision {decision_id} in force; list them for their ids")
    return enact(graph, replace(decision, undone=True))


def enact(graph: Graph, decision: Decision, staying: Ids | None = None) -> Graph:
    """Carry out a decision, or its undoing. `staying` are the other sightings of both landmarks."""
    home, away = decision.target, decision.source
    if staying is None:
        staying = others(graph, decision)
    before, after = (home, away) if decision.undone else (away, home)
    rest = before if (decision.kind == "split") != decision.undone else after
    edited = assign(assign(graph, staying, rest), decision.factors, after)
    if rest != before:
        edited = with_tables(edited, edited.landmarks.take(edited.landmarks.ids != before))
    edited.decisions = (*(d for d in graph.decisions if d.id != decision.id), decision)
    return edited


def others(graph: Graph, decision: Decision) -> Ids:
    ids = np.append(sightings_of(graph, decision.source), sightings_of(graph, decision.target))
    return np.setdiff1d(ids, decision.factors)


def assign(graph: Graph, factor_ids: Ids, landmark: int) -> Graph:
    tables = []
    for table in graph.factors.values():
        slots = table.kind.slots(LANDMARK)
        if len(slots) == 1 and (chosen := np.isin(table.ids, factor_ids)).any():
            variables, identities = table.variables.copy(), table.identities.copy()
            variables[chosen, slots[0]], identities[chosen] = landmark, Identity.GIVEN
            tables.append(replace(table, variables=variables, identities=identities))
    edited = with_tables(graph, *tables)
    if tables:
        edited.add_landmarks(landmark)
    return edited


def sightings_of(graph: Graph, landmark: int) -> Ids:
    """Return the factors whose one landmark this is."""
    tables = (table for table in graph.factors.values() if table.landmark_ids.shape[1] == 1)
    found = (t.ids[t.has_variables & (t.landmark_ids[:, 0] == landmark)] for t in tables)
    return np.concatenate([np.empty(0, np.uint64), *found])


def _next_id(graph: Graph) -> int:
    return max((d.id for d in graph.decisions if d.id < FIRST_SEARCH_ID), default=0) + 1


def _free_id(graph: Graph, start: int) -> int:
    """Past those that were merged away too, as they may come back."""
    return max([start, *(d.source + 1 for d in graph.decisions if d.source + 1 < 2**64)])
