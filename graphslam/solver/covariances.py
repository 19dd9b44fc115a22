"""Marginal and joint covariances, from the sparse factor of Ω."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from graphslam.arrays import Floats, Ints
from graphslam.model.graph import FactorGraph
from graphslam.model.types import VariableType
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.inverse import inverse_diagonal


class Covariances:
    """Taken at the graph's values. Held coordinates have variance 0, undetermined variables ∞."""

    def __init__(self, graph: FactorGraph) -> None:
        problem = Problem.of(graph)
        self._graph = graph
        self._gauge = Gauge.of(problem).examined(problem.guess)
        self._factor = Cholesky(self._gauge.structure, problem.block_size)
        self._factor.factorize(self._gauge.linearize(problem.guess).omega)
        free = self._gauge.free
        self._free = np.zeros(problem.node_count, bool) if free is None else free

    def marginals(self, kind: VariableType, ids: ArrayLike | None) -> Floats:
        ids = self._graph.variables(kind).ids if ids is None else ids
        coordinates, b = self._coordinates(kind, ids), self._gauge.problem.block_size
        size = coordinates.shape[-1]
        if size <= b:
            return self._blocks[coordinates[..., 0] // b][..., :size, :size]
        each = [self._among(own) for own in coordinates.reshape(-1, size)]
        return np.reshape(each, (*coordinates.shape, size))

    def joint(self, variables: Iterable[tuple[VariableType, ArrayLike]]) -> Floats:
        return self._among(np.concatenate([self._coordinates(*own).ravel() for own in variables]))

    def _among(self, wanted: Ints) -> Floats:
        held, b = self._gauge.held, self._gauge.problem.block_size
        joint = np.zeros((len(wanted), len(wanted)))
        for row, coordinate in enumerate(wanted):
            unit = np.zeros(held.shape)
            unit.flat[coordinate] = not held.flat[coordinate]
            joint[row] = self._factor.solve(unit).ravel()[wanted]
        free = np.flatnonzero(self._free[wanted // b])
        joint[free] = joint[:, free] = 0
        joint[free, free] = np.inf
        return (joint + joint.T) / 2

    @cached_property
    def _blocks(self) -> Floats:
        moving = ~self._gauge.held
        blocks = inverse_diagonal(self._factor) * moving[:, :, None] * moving[:, None]
        blocks[self._free] = np.diag(np.full(moving.shape[1], np.inf))
        return blocks

    def _coordinates(self, kind: VariableType, ids: ArrayLike) -> Ints:
        """Return each variable's places in a flattened step, along a new last axis."""
        problem = self._gauge.problem
        first = problem.layout.nodes_of(kind, self._graph.variables(kind).rows(ids))[..., :1]
        return first * problem.block_size + np.arange(kind.manifold(problem.dimension).tangent_size)
