"""Marginal and joint covariances, from the sparse factor of Ω."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from graphslam.arrays import Floats, Ints
from graphslam.graph import Graph
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from graphslam.sparse.cholesky import Cholesky
from graphslam.sparse.inverse import inverse_diagonal


class Covariances:
    """Taken at the graph's values. Held coordinates have variance 0, undetermined variables ∞."""

    def __init__(self, graph: Graph) -> None:
        problem = Problem.of(graph)
        self._graph = graph
        self._gauge = Gauge.of(problem).examined(problem.guess)
        self._factor = Cholesky(self._gauge.structure, problem.block_size)
        self._factor.factorize(self._gauge.linearize(problem.guess).omega)
        free = self._gauge.free
        self._free = np.zeros(problem.node_count, bool) if free is None else free

    def of_poses(self, ids: ArrayLike | None) -> Floats:
        return self._marginals[self._pose_nodes(self._graph.poses.ids if ids is None else ids)]

    def of_landmarks(self, ids: ArrayLike | None) -> Floats:
        nodes = self._landmark_nodes(self._graph.landmarks.ids if ids is None else ids)
        dimension = self._graph.dimension
        return self._marginals[nodes][..., :dimension, :dimension]

    def joint(self, poses: ArrayLike, landmarks: ArrayLike) -> Floats:
        held = self._gauge.held
        b = held.shape[1]
        of_poses = self._pose_nodes(poses).reshape(-1, 1) * b + np.arange(b)
        of_landmarks = self._landmark_nodes(landmarks).reshape(-1, 1) * b + np.arange(
            self._graph.dimension
        )
        wanted = np.append(of_poses, of_landmarks)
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
    def _marginals(self) -> Floats:
        moving = ~self._gauge.held
        blocks = inverse_diagonal(self._factor) * moving[:, :, None] * moving[:, None]
        blocks[self._free] = np.diag(np.full(moving.shape[1], np.inf))
        return blocks

    def _pose_nodes(self, ids: ArrayLike) -> Ints:
        return self._graph.poses.rows(ids)

    def _landmark_nodes(self, ids: ArrayLike) -> Ints:
        return len(self._graph.poses) + self._graph.landmarks.rows(ids)
