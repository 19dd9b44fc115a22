"""What must be held so that a problem has one solution: anchors, and undetermined directions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from graphslam.arrays import Floats, Ints, Mask, frozen
from graphslam.factors.kinds import Kind
from graphslam.graph import Graph
from graphslam.solver.determinacy import full_rank, undetermined
from graphslam.solver.problem import Linearization, Problem
from graphslam.sparse.structure import Structure, analyse

# The stiffness given to an undetermined coordinate, as a share of its node's information. It
# shortens steps only, so it moves no minimum.
RIDGE = 1e-7
LISTED = 8


@dataclass(frozen=True, eq=False)
class Gauge:
    problem: Problem
    anchors: Ints
    """The poses that we hold, wholly or in rotation, because nothing else pins their part down."""
    held: Mask
    """(node, coordinate): anchors, fixed variables, and the padding of landmarks."""
    last: Mask
    """One node of each part, at which the part is tied to the map."""
    slack: Mask | None = None
    """(node, coordinate): one for each direction that the measurements leave free."""
    free: Mask | None = None
    """The nodes that move along those directions."""

    @classmethod
    def of(cls, problem: Problem) -> "Gauge":
        count, parts, dimension = problem.node_count, problem.parts, problem.dimension
        posed, placed = problem.fixed.copy(), problem.fixed.copy()
        posed[problem.pose_count :] = False
        for term in problem.terms:
            if term.kind.is_prior:
                placed[term.nodes] = True
                posed[term.nodes] |= term.kind is Kind.POSE_PRIOR
        ties = np.flatnonzero(placed)
        roots = np.flatnonzero(parts[: problem.pose_count] == np.arange(problem.pose_count))
        tie_counts = np.bincount(parts[ties], minlength=count)[roots]
        posed[parts[posed]] = True
        anchors = roots[(tie_counts < 2) & ~posed[roots]]

        held = np.zeros((count, problem.block_size), bool)
        held[problem.pose_count :, dimension:] = True
        held[problem.fixed] = True
        held[anchors, dimension:] = True
        held[roots[tie_counts == 0]] = True
        # Eliminating towards the tie keeps the pivots of a long chain of odometry from vanishing.
        last = np.zeros(count, bool)
        last[anchors] = True
        last[ties[np.unique(parts[ties], return_index=True)[1]]] = True
        return cls(problem, anchors, held, last)

    def examined(self, state: Floats) -> "Gauge":
        """Return a gauge that also knows which directions are undetermined at `state`."""
        found = undetermined(self.problem, self.held, state)
        return self if found is None else replace(self, slack=found[0], free=found[1])

    def with_problem(self, problem: Problem) -> "Gauge":
        """Return the gauge of a problem with the same pattern, which need not be analysed again."""
        twin = replace(self, problem=problem)
        vars(twin)["structure"] = self.structure
        return twin

    @cached_property
    def structure(self) -> Structure:
        return analyse(self.problem.edges, self.last)

    def linearize(self, state: Floats) -> Linearization:
        """Construct Ω and ξ, with Ω made invertible."""
        linear = self.problem.linearize(state)
        omega = linear.omega
        if self.slack is not None:
            nodes, coordinates = np.nonzero(self.slack)
            scale = np.trace(omega.diagonal[nodes], axis1=1, axis2=2)
            omega.diagonal[nodes, coordinates, coordinates] += np.where(scale > 0, RIDGE * scale, 1)
        omega.hold(self.held)
        np.putmask(linear.xi, self.held, 0)
        return linear

    def warnings(self, graph: Graph) -> list[str]:
        problem, notes = self.problem, []
        part_count = int(
            (problem.parts[: problem.pose_count] == np.arange(problem.pose_count)).sum()
        )
        if len(self.anchors) and part_count > 1:
            notes.append(
                f"the graph has {part_count} separate parts, so their frames are unrelated; "
                f"anchored {_names(graph, self.anchors)}. Add a factor between parts to join them"
            )
        if self.free is not None:
            notes.append(
                f"under-constrained: the measurements do not determine "
                f"{_names(graph, np.flatnonzero(self.free))}. Add measurements or a prior there"
                + _singular_factors(graph, self.free)
            )
        return notes


def _names(graph: Graph, nodes: Ints) -> str:
    count = len(graph.poses)
    names = [
        graph.describe_pose(node)
        if node < count
        else f"landmark {graph.landmarks.ids[node - count]}"
        for node in nodes[:LISTED]
    ]
    return _listed(names, len(nodes))


def _singular_factors(graph: Graph, free: Mask) -> str:
    """Name the factors on free nodes that leave some of their axes unmeasured, if there are any."""
    count, found = len(graph.poses), []
    poses, landmarks = graph.poses.ids[free[:count]], graph.landmarks.ids[free[count:]]
    for table in graph.factors.values():
        ends = np.hstack([np.isin(table.pose_ids, poses), np.isin(table.landmark_ids, landmarks)])
        near = table.take(table.in_use & ends.any(axis=1))
        found += near.ids[~full_rank(frozen(near.information))].tolist()
    names = [f"factor {factor}" for factor in sorted(found)[:LISTED]]
    return f". The information of {_listed(names, len(found))} is singular" if found else ""


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names) + (f" and {count - len(names)} more" if count > len(names) else "")
