"""The other solvers, each ready to run from a loaded graph and its guess."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import g2opy as g2o
import gtsam
import numpy as np

import graphslam
from graphslam.arrays import Floats
from graphslam.engines import gtsam_model
from graphslam.initialize.reckoning import complete
from graphslam.solver.problem import Problem

NEAR = 1.001  # a cost within this factor of the minimum has reached it
MOST_STEPS = 15


@dataclass(frozen=True)
class Peer:
    """`run` solves afresh, and returns the seconds that it took. `seconds` are a first run's."""

    run: Callable[[], float]
    seconds: float
    reaches_minimum: bool


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = perf_counter()
    outcome = work()
    return perf_counter() - start, outcome


class Gtsam:
    """A graph as GTSAM's own factors, with the same weights and the same anchor."""

    def __init__(self, graph: graphslam.Graph) -> None:
        self._problem = Problem.of(graph)
        guess = complete(self._problem)
        self.factors = gtsam_model.GtsamModel(self._problem, guess).factors()
        noise = gtsam.noiseModel.Isotropic.Sigma(self._problem.block_size, 1e-3)
        prior = getattr(gtsam, f"PriorFactorPose{graph.dimension}")
        self.factors.add(prior(0, gtsam_model.to_pose(guess[0]), noise))
        self.guess = self.values(guess)

    def values(self, poses: Floats) -> Any:
        return gtsam_model.GtsamModel(self._problem, poses).values()

    def levenberg_marquardt(self) -> Any:
        return gtsam.LevenbergMarquardtOptimizer(self.factors, self.guess).optimize()

    def chordal_gauss_newton(self) -> Any:
        return self.gauss_newton(gtsam.InitializePose3.initialize(self.factors))

    def gauss_newton(self, start: Any) -> Any:
        return gtsam.GaussNewtonOptimizer(self.factors, start).optimize()

    def peer(self, solve: Callable[[], Any], solution: Floats) -> Peer:
        """GTSAM's cost differs a little from ours, so it is judged by its own, at our solution."""
        seconds, values = timed(solve)
        reached = self.factors.error(values) <= NEAR * self.factors.error(self.values(solution))
        return Peer(lambda: timed(solve)[0], seconds, reached)


def g2o_peer(graph: graphslam.Graph, best_chi2: float) -> Peer:
    """Gauss-Newton for the steps that bring it within 0.1%, and one more to notice."""
    optimizer = g2o.SparseOptimizer()
    with tempfile.TemporaryDirectory() as folder:
        graphslam.write(graph, Path(folder, "graph.g2o"))
        optimizer.load(f"{folder}/graph.g2o")
    optimizer.vertex(int(graph.poses.ids[0])).set_fixed(True)
    vertices = list(optimizer.vertices().values())
    guess = [type(v.estimate())(_numbers(v.estimate())) for v in vertices]

    def run(steps: int) -> float:
        for vertex, pose in zip(vertices, guess, strict=True):
            vertex.set_estimate(pose)
        linear = getattr(g2o, f"LinearSolverEigenSE{graph.dimension}")()
        blocks = getattr(g2o, f"BlockSolverSE{graph.dimension}")(linear)
        optimizer.set_algorithm(g2o.OptimizationAlgorithmGaussNewton(blocks))
        return timed(lambda: (optimizer.initialize_optimization(), optimizer.optimize(steps)))[0]

    def enough_steps() -> int | None:
        run(0)
        for steps in range(1, MOST_STEPS):
            optimizer.optimize(1)
            optimizer.compute_active_errors()
            if optimizer.active_chi2() <= NEAR * best_chi2:
                return steps + 1
        return None

    if (needed := enough_steps()) is None:
        return Peer(lambda: run(MOST_STEPS), math.inf, False)
    return Peer(lambda: run(needed), run(needed), True)


def _numbers(pose: Any) -> Floats:
    return np.array(pose.to_vector() if isinstance(pose, g2o.SE2) else pose.matrix())
