"""A graph as the solver sees it: numbered nodes of one size, and factors that point at them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ids, Ints, Mask
from graphslam.compiled import frozen
from graphslam.eif import assembly
from graphslam.factors.kinds import Kind
from graphslam.factors.linearize import linearize
from graphslam.graph import Graph
from graphslam.sparse.adjacency import components
from graphslam.sparse.blocks import size
from graphslam.sparse.matrix import BlockMatrix
from graphslam.tables import Factors, Table

# Factors are linearised this many at a time, so that their Jacobians never leave the cache.
CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Term(Table):
    """The factors of one kind that are in use, with `nodes` in place of their variables' ids."""

    kind: Kind
    nodes: Ints
    measurements: Floats
    information: Floats
    mountings: Floats
    losses: NDArray[np.uint8]
    loss_scales: Floats

    @cached_property
    def chunks(self) -> list["Term"]:
        return [self.take(slice(start, start + CHUNK)) for start in range(0, len(self), CHUNK)]

    def with_nodes(self, nodes: Ints) -> "Term":
        return replace(self, nodes=nodes)

    def linearize(self, state: Floats) -> tuple[Floats, Floats]:
        return linearize(self.kind, state, self.nodes, self.measurements, self.mountings)

    def weigh(self, errors: Floats) -> tuple[float, Floats, Floats]:
        """Return the cost, and each factor's eᵀΩe and weight."""
        chi2, weights = np.empty((2, len(errors)))
        cost = assembly.weigh(
            errors,
            self.information,
            self.losses,
            self.loss_scales,
            chi2,
            weights,
            size(errors.shape[1]),
        )
        return cost, chi2, weights


@dataclass(frozen=True, eq=False)
class Linearization:
    """The information form at `state`. The Gauss-Newton step δ solves Ω·δ = ξ."""

    state: Floats
    cost: float
    chi2: float
    omega: BlockMatrix
    xi: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Nodes are the poses and then the landmarks, each padded to the size of a pose.

    A state has a row for each node. `guess` is the caller's, with NaN where there is none.
    """

    pose_count: int
    guess: Floats
    fixed: Mask
    terms: list[Term]

    @classmethod
    def of(cls, graph: Graph) -> "Problem":
        poses, landmarks = graph.poses, graph.landmarks
        padded = np.tile(geometry.identity(graph.dimension), (len(landmarks), 1))
        padded[:, : graph.dimension] = landmarks.values
        terms = (_term(table, poses.ids, landmarks.ids) for table in graph.factors.values())
        return cls(
            len(poses),
            np.concatenate([poses.values, padded]),
            np.concatenate([poses.fixed, landmarks.fixed]),
            [term for term in terms if len(term)],
        )

    @property
    def dimension(self) -> int:
        return geometry.dimension_of(self.guess)

    @property
    def block_size(self) -> int:
        return geometry.TANGENT_SIZE[self.dimension]

    @property
    def node_count(self) -> int:
        return len(self.guess)

    @cached_property
    def edges(self) -> Ints:
        """The nodes of every factor that has two, term after term."""
        pairs = [term.nodes for term in self.terms if not term.kind.is_prior]
        return np.concatenate([np.empty((0, 2), np.int64), *pairs])

    @cached_property
    def pose_edges(self) -> Ints:
        """Those that link two poses. They come first."""
        return self.edges[: sum(len(term) for term in self.terms if term.kind.links_poses)]

    @cached_property
    def parts(self) -> Ints:
        """For each node, the lowest node of its connected part."""
        return components(self.node_count, self.edges)

    def apply(self, state: Floats, graph: Graph) -> Graph:
        """Return the graph that this problem was made of, with `state` as its values."""
        return graph.with_values(
            state[: self.pose_count], state[self.pose_count :, : self.dimension]
        )

    def restricted(self, keep: Mask) -> "Problem":
        """Return the problem of the marked nodes, and of the factors that touch no others."""
        renumbered, terms = np.cumsum(keep) - 1, []
        for term in self.terms:
            inside = term.take(keep[term.nodes[:, 0]] & keep[term.nodes[:, -1]])
            if len(inside):
                terms.append(inside.with_nodes(renumbered[inside.nodes]))
        return Problem(
            int(keep[: self.pose_count].sum()), self.guess[keep], self.fixed[keep], terms
        )

    def evaluate(self, state: Floats) -> tuple[float, float]:
        """Return the cost and chi2."""
        cost = chi2 = 0.0
        for term in self.terms:
            for chunk in term.chunks:
                loss, squares, _ = chunk.weigh(chunk.linearize(state)[0])
                cost, chi2 = cost + loss, chi2 + float(squares.sum())
        return cost, chi2

    def linearize(self, state: Floats) -> Linearization:
        """Construct Ω and ξ, with nothing held."""
        b = self.block_size
        diagonal, xi = np.zeros((len(state), b, b)), np.zeros((len(state), b))
        couplings, scratch = np.empty((len(self.edges), b, b)), np.empty(b * b)
        cost, chi2, edge = 0.0, 0.0, 0
        for term in self.terms:
            for chunk in term.chunks:
                errors, jacobians = chunk.linearize(state)
                loss, squares, weights = chunk.weigh(errors)
                assembly.accumulate(
                    chunk.nodes,
                    errors,
                    jacobians,
                    chunk.information,
                    weights,
                    diagonal,
                    couplings[edge:],
                    xi,
                    scratch,
                    size(errors.shape[1]),
                    size(b),
                )
                cost, chi2 = cost + loss, chi2 + float(squares.sum())
                edge += 0 if term.kind.is_prior else len(errors)
        return Linearization(state, cost, chi2, BlockMatrix(diagonal, self.edges, couplings), xi)


def _term(table: Factors, pose_ids: Ids, landmark_ids: Ids) -> Term:
    if table.trust.any():
        table = table.take(table.in_use)
    nodes = _rows(pose_ids, table.pose_ids)
    if table.kind.is_sighting:
        nodes = np.hstack([nodes, len(pose_ids) + _rows(landmark_ids, table.landmark_ids)])
    columns = (
        table.measurements,
        table.information,
        table.mountings,
        table.losses,
        table.loss_scales,
    )
    return Term(table.kind, *map(frozen, (nodes, *columns)))


def _rows(known: Ids, wanted: Ids) -> Ints:
    if int(known[-1] - known[0]) == len(known) - 1:  # no gaps, as in most files
        return (wanted - known[0]).astype(np.int64)
    return np.searchsorted(known, wanted)
