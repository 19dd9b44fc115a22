"""A graph as the solver sees it: numbered nodes of one size, and factors that point at them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ids, Ints, Mask, frozen
from graphslam.factors.kinds import Kind
from graphslam.factors.linearize import linearize
from graphslam.graph import Graph
from graphslam.model.tables import Factors, Joint, Table
from graphslam.solver import assembly
from graphslam.solver.retraction import retract
from graphslam.sparse.adjacency import components
from graphslam.sparse.blocks import size
from graphslam.sparse.matrix import BlockMatrix

# Factors are linearised this many at a time, so that their Jacobians never leave the cache.
CHUNK = 4096


class Score(NamedTuple):
    """How well a state fits some factors."""

    cost: float = 0.0
    chi2: float = 0.0
    worst: float = 0.0
    """The largest eᵀΩe of a factor, for each row of its residual."""

    def plus(self, other: "Score") -> "Score":
        return Score(self.cost + other.cost, self.chi2 + other.chi2, max(self.worst, other.worst))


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

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def chunks(self) -> list["Term"]:
        return [self] if 0 < len(self) <= CHUNK else self._slices

    @cached_property
    def _slices(self) -> list["Term"]:
        return [self.take(slice(start, start + CHUNK)) for start in range(0, len(self), CHUNK)]

    def with_nodes(self, nodes: Ints) -> "Term":
        return replace(self, nodes=nodes)

    def linearize(self, state: Floats) -> tuple[Floats, Floats]:
        return linearize(self.kind, state, self.nodes, self.measurements, self.mountings)

    def weigh(self, errors: Floats) -> tuple[Score, Floats, Floats]:
        """Return the score, and each factor's eᵀΩe and weight."""
        chi2, weights, rows = np.empty(len(errors)), np.empty(len(errors)), size(errors.shape[1])
        noise = self.information, self.losses, self.loss_scales
        return Score(*assembly.weigh(errors, *noise, chi2, weights, rows)), chi2, weights


@dataclass(frozen=True, eq=False)
class JointTerm:
    """A `Joint`. Its members stand among the other terms too, so their own cost is taken off."""

    members: list[Term]
    offset: Floats
    information: Floats

    @cached_property
    def nodes(self) -> Ints:
        return np.unique(np.concatenate([term.nodes.ravel() for term in self.members]))

    @cached_property
    def pairs(self) -> Ints:
        """Each two places in `nodes`."""
        return np.column_stack(np.triu_indices(len(self.nodes), 1))

    def residuals(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the members' residuals end to end, and their Jacobian (row, node, coordinate)."""
        errors, slopes = [], []
        for term in self.members:
            error, slope = term.linearize(state)
            spread = np.zeros((*error.shape, len(self.nodes), slope.shape[-1]))
            for end, nodes in enumerate(term.nodes.T):
                spread[np.arange(len(term)), :, np.searchsorted(self.nodes, nodes)] = slope[:, end]
            errors.append(error.ravel())
            slopes.append(spread.reshape(error.size, len(self.nodes), -1))
        return np.concatenate(errors), np.concatenate(slopes)

    def linearize(self, state: Floats) -> tuple[float, Floats, Floats]:
        """Return what to add to the cost, to Ω as (node, node, row, column), and to ξ."""
        (errors, slopes), own = self.residuals(state), self._own
        miss, flat = errors - self.offset, slopes.reshape(len(errors), -1)
        omega = (flat.T @ (self.information - own) @ flat).reshape(slopes.shape[1:] * 2)
        xi = flat.T @ (own @ errors - self.information @ miss)
        cost = float(miss @ self.information @ miss - errors @ own @ errors)
        return cost, omega.swapaxes(1, 2), xi.reshape(slopes.shape[1:])

    @cached_property
    def _own(self) -> Floats:
        own, start = np.zeros_like(self.information), 0
        for block in (block for term in self.members for block in term.information):
            own[start : start + len(block), start : start + len(block)] = block
            start += len(block)
        return own


@dataclass(frozen=True, eq=False)
class Linearization:
    """The information form at `state`. The Gauss-Newton step δ solves Ω·δ = ξ."""

    state: Floats
    score: Score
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
    joints: tuple[JointTerm, ...] = ()

    @classmethod
    def of(cls, graph: Graph) -> "Problem":
        poses, landmarks = graph.poses, graph.landmarks
        padded = np.full(
            (len(landmarks), poses.values.shape[1]), geometry.identity(graph.dimension)
        )
        padded[:, : graph.dimension] = landmarks.values
        terms = (_term(table, poses.ids, landmarks.ids) for table in graph.factors.values())
        return cls(
            len(poses),
            np.concatenate([poses.values, padded]),
            np.concatenate([poses.fixed, landmarks.fixed]),
            [term for term in terms if len(term)],
            tuple(_joint_term(graph, joint) for joint in joints_in_use(graph)),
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
        """The nodes of every factor that has two, term after term, and then of the joints."""
        pairs = [term.nodes for term in self.terms if not term.kind.is_prior]
        pairs += [joint.nodes[joint.pairs] for joint in self.joints]
        return np.concatenate([np.empty((0, 2), np.int64), *pairs])

    @cached_property
    def pose_edges(self) -> Ints:
        """Those that link two poses. They come first."""
        return self.edges[: sum(len(term) for term in self.terms if term.kind.links_poses)]

    @cached_property
    def parts(self) -> Ints:
        """For each node, the lowest node of its connected part."""
        return components(self.node_count, self.edges)

    @cached_property
    def _carriers(self) -> Ints:
        """Each free landmark with a pose that saw it."""
        sights = self.edges[len(self.pose_edges) :]
        sights = sights[(sights[:, 0] < self.pose_count) & (sights[:, 1] >= self.pose_count)]
        viewers = np.full(self.node_count, -1)
        viewers[sights[:, 1]] = sights[:, 0]
        landmarks = np.flatnonzero((viewers >= 0) & ~self.fixed)
        return np.column_stack([viewers[landmarks], landmarks])

    def moved(self, state: Floats, step: Floats) -> Floats:
        """Take a step. Landmarks swing along with a pose, or a bend far back tears them off."""
        moved, d = retract(state, step, self.pose_count), self.dimension
        if self.node_count > self.pose_count:
            poses, landmarks = self._carriers.T
            backwards = geometry.inverse(state[poses])
            local = geometry.transform(backwards, state[landmarks, :d])
            local += geometry.rotate(backwards, step[landmarks, :d]) - np.einsum(
                "nij,nj->ni", geometry.point_motion(local), step[poses]
            )
            moved[landmarks, :d] = geometry.transform(moved[poses], local)
        return moved

    def apply(self, state: Floats, graph: Graph) -> Graph:
        """Return the graph that this problem was made of, with `state` as its values."""
        return graph.with_values(
            state[: self.pose_count], state[self.pose_count :, : self.dimension]
        )

    def restricted(self, keep: Mask) -> "Problem":
        """Return the problem of the marked nodes, and of the factors that touch no others.

        Joints are left to their members.
        """
        renumbered, terms = np.cumsum(keep) - 1, []
        for term in self.terms:
            inside = term.take(keep[term.nodes[:, 0]] & keep[term.nodes[:, -1]])
            if len(inside):
                terms.append(inside.with_nodes(renumbered[inside.nodes]))
        return Problem(
            int(keep[: self.pose_count].sum()), self.guess[keep], self.fixed[keep], terms
        )

    def evaluate(self, state: Floats) -> Score:
        extra = sum(joint.linearize(state)[0] for joint in self.joints)
        score = Score(extra, extra)
        for term in self.terms:
            for chunk in term.chunks:
                score = score.plus(chunk.weigh(chunk.linearize(state)[0])[0])
        return score

    def linearize(self, state: Floats) -> Linearization:
        """Construct Ω and ξ, with nothing held."""
        b = self.block_size
        diagonal, xi = np.zeros((len(state), b, b)), np.zeros((len(state), b))
        couplings, scratch = np.empty((len(self.edges), b, b)), np.empty(b * b)
        score, edge = Score(), 0
        for term in self.terms:
            for chunk in term.chunks:
                errors, jacobians = chunk.linearize(state)
                share, _, weights = chunk.weigh(errors)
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
                score = score.plus(share)
                edge += 0 if term.kind.is_prior else len(errors)
        for joint in self.joints:
            extra, omega, pull = joint.linearize(state)
            diagonal[joint.nodes] += np.einsum("nnij->nij", omega)
            couplings[edge : edge + len(joint.pairs)] = omega[tuple(joint.pairs.T)]
            xi[joint.nodes] += pull
            score, edge = score.plus(Score(extra, extra)), edge + len(joint.pairs)
        return Linearization(state, score, BlockMatrix(diagonal, self.edges, couplings), xi)


def joints_in_use(graph: Graph) -> list[Joint]:
    """A joint one of whose members is left out falls apart into the others."""
    if not graph.joints:
        return []
    used = np.concatenate([table.ids[table.in_use] for table in graph.factors.values()])
    return [joint for joint in graph.joints if np.isin(joint.members, used).all()]


def _joint_term(graph: Graph, joint: Joint) -> JointTerm:
    tables = (table.take(np.isin(table.ids, joint.members)) for table in graph.factors.values())
    members = [_term(table, graph.poses.ids, graph.landmarks.ids) for table in tables if len(table)]
    return JointTerm(members, joint.offset, joint.information)


def _term(table: Factors, pose_ids: Ids, landmark_ids: Ids) -> Term:
    if table.trust.any() or table.identities.any():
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
    if len(known) and int(known[-1] - known[0]) == len(known) - 1:  # no gaps, as in most files
        return (wanted - known[0]).astype(np.int64)
    return np.searchsorted(known, wanted)
