"""The four steps of EIF SLAM, one by one. `graphslam.optimize` repeats them in fused form."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from graphslam.arrays import Floats, Ids, Ints
from graphslam.graph import Graph
from graphslam.initialize.reckoning import complete
from graphslam.initialize.starts import first_estimate
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from graphslam.solver.retraction import retract
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.matrix import BlockMatrix
from graphslam.sparse.structure import analyse


@dataclass(frozen=True, eq=False)
class _Removed:
    """How removed coordinates follow from those that were kept: δ = offset − gain·δ_kept."""

    coordinates: Ints
    kept: Ints
    offset: Floats
    gain: sparse.csr_array


@dataclass(frozen=True, eq=False)
class InformationForm:
    """A Gaussian over the step δ away from `graph`'s values, whose mean solves Ω·δ = ξ.

    Rows are the tangent coordinates of `poses` and then of `landmarks`, less any that are held.
    """

    omega: sparse.csr_array
    xi: Floats
    graph: Graph
    _problem: Problem = field(repr=False)
    _coordinates: Ints = field(repr=False)
    _removed: tuple[_Removed, ...] = field(default=(), repr=False)

    @property
    def poses(self) -> Ids:
        return self.graph.poses.ids[self._nodes[self._nodes < self._problem.pose_count]]

    @property
    def landmarks(self) -> Ids:
        rows = self._nodes - self._problem.pose_count
        return self.graph.landmarks.ids[rows[rows >= 0]]

    @property
    def rows(self) -> Ints:
        """For each row: its variable's place among `poses` and `landmarks`, and its coordinate."""
        nodes, coordinates = np.divmod(self._coordinates, self._problem.block_size)
        return np.column_stack([np.searchsorted(self._nodes, nodes), coordinates])

    @property
    def _nodes(self) -> Ints:
        return np.unique(self._coordinates // self._problem.block_size)


def chi2(graph: Graph) -> float:
    """Return Σ eᵀΩe at the graph's values, completed by dead reckoning."""
    problem = Problem.of(graph)
    return problem.evaluate(complete(problem))[1]


def dead_reckon(graph: Graph) -> Graph:
    """Return the graph with its missing values filled in by chaining measurements."""
    problem = Problem.of(graph)
    return problem.apply(complete(problem), graph)


def initialize(graph: Graph) -> Graph:
    """Return the graph with a start worked out from its measurements, or its own if cheaper."""
    problem = Problem.of(graph)
    guess = complete(problem)
    starts = guess, first_estimate(Gauge.of(problem), guess)
    return problem.apply(min(starts, key=lambda state: problem.evaluate(state)[0]), graph)


def construct(graph: Graph) -> InformationForm:
    """Linearise every factor at the graph's values, and sum them into Ω and ξ."""
    graph = dead_reckon(graph)
    problem = Problem.of(graph)
    gauge = Gauge.of(problem).examined(problem.guess)
    linear = gauge.linearize(problem.guess)
    omega = as_sparse(linear.omega)
    moving = np.flatnonzero(~gauge.held)
    return InformationForm(
        omega[moving][:, moving], linear.xi.ravel()[moving], graph, problem, moving
    )


def as_sparse(matrix: BlockMatrix) -> sparse.csr_array:
    count, b, _ = matrix.diagonal.shape
    own = np.repeat(np.arange(count), 2).reshape(-1, 2)
    ends = np.concatenate([own, matrix.edges, matrix.edges[:, ::-1]])
    blocks = np.concatenate([matrix.diagonal, matrix.couplings, matrix.couplings.mT])
    rows, columns = (b * ends.T[:, :, None, None] + np.indices((b, b))[:, None]).reshape(2, -1)
    return sparse.csr_array((blocks.ravel(), (rows, columns)), shape=(count * b,) * 2)


def reduce(
    form: InformationForm, *, poses: ArrayLike = (), landmarks: ArrayLike = ()
) -> InformationForm:
    """Marginalise out the given poses and landmarks, by the Schur complement."""
    graph, problem = form.graph, form._problem
    nodes = np.append(graph.poses.rows(poses), problem.pose_count + graph.landmarks.rows(landmarks))
    going = np.isin(form._coordinates // problem.block_size, nodes)
    if not going.any():
        return form
    inner, across = form.omega[going][:, going], form.omega[going][:, ~going]
    # Each connected group is solved against its own neighbours only, which keeps the gain sparse.
    count, groups = connected_components(inner, directed=False)
    offset, entries = np.empty(inner.shape[0]), []
    for rows in np.split(
        np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[: count - 1]
    ):
        factor, links = splu(inner[rows][:, rows].tocsc()), across[rows]
        columns = np.unique(links.indices)
        offset[rows] = factor.solve(form.xi[going][rows])
        block = factor.solve(links[:, columns].toarray())
        entries.append((block.ravel(), np.repeat(rows, len(columns)), np.tile(columns, len(rows))))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    gain = sparse.csr_array((values, tuple(places)), shape=across.shape)
    kept = form._coordinates[~going]
    return replace(
        form,
        omega=sparse.csr_array(form.omega[~going][:, ~going] - across.T @ gain),
        xi=form.xi[~going] - across.T @ offset,
        _coordinates=kept,
        _removed=(*form._removed, _Removed(form._coordinates[going], kept, offset, gain)),
    )


def solve(form: InformationForm) -> Graph:
    """Solve for the step, recover what was reduced away, and return the graph moved by it."""
    problem, coordinates = form._problem, form._coordinates
    count, b = problem.node_count, problem.block_size
    entries = form.omega.tocoo()
    places = coordinates[entries.row], coordinates[entries.col]
    padded = sparse.csr_array((entries.data, places), shape=(count * b,) * 2).tobsr((b, b))
    rows, columns = np.repeat(np.arange(count), np.diff(padded.indptr)), padded.indices
    diagonal = np.zeros((count, b, b))  # absent coordinates get a zero pivot, which pins them
    diagonal[rows[rows == columns]] = padded.data[rows == columns]
    edges = np.column_stack([rows, columns])[rows < columns]
    factor = Cholesky(analyse(edges, Gauge.of(problem).last), b)
    factor.factorize(BlockMatrix(diagonal, edges, padded.data[rows < columns]))
    xi = np.zeros((count, b))
    xi.flat[coordinates] = form.xi
    step = factor.solve(xi)
    for removed in reversed(form._removed):
        step.flat[removed.coordinates] = removed.offset - removed.gain @ step.flat[removed.kept]
    return problem.apply(retract(problem.guess, step, problem.pose_count), form.graph)
