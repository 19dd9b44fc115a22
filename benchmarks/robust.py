"""False closures: graphslam.optimize(robust=True) beside GTSAM's GNC with its default settings.

Usage: python -m benchmarks.robust DATA_FOLDER [SECONDS_FOR_EACH_GNC_RUN]
       python -m benchmarks.robust --simulated SEEDS

Precision and recall are those of the closures that are kept. The error is the largest distance from
the clean solution after alignment, as a share of the map's diameter.
"""

import itertools
import multiprocessing
import sys
import time
from pathlib import Path
from typing import Any

import gtsam
import numpy as np
from scipy.spatial import ConvexHull, distance

import graphslam
from graphslam import Graph, geometry
from graphslam.arrays import Floats, Ids
from graphslam.engines import gtsam_model
from graphslam.engines.gtsam_batch import anchored_factors
from graphslam.initialize.reckoning import complete
from graphslam.model.marks import rejected_ids
from graphslam.robust.problem import OutlierProblem
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from tests.faulty_graphs import GENERATORS, WRONG_M, error_m
from tests.spoiling import PATTERNS, spoiled

GRAPHS = ["intel", "manhattan", "city10000", "sphere2500", "parking-garage"]
SHARES = [0.1, 0.5, 0.9]
FIRST_FRESH_SEED = 2000  # the method was tuned on lower ones

Outcome = tuple[float, Floats, Ids]  # seconds, positions, and the ids of rejected factors


def ours(graph: Graph) -> Outcome:
    began = time.perf_counter()
    result = graphslam.optimize(graph, robust=True)
    seconds = time.perf_counter() - began
    return seconds, geometry.position(result.poses.values), rejected_ids(result.graph)


def gnc(graph: Graph) -> Outcome:
    """Truncated least squares on Levenberg-Marquardt, from the file's guess."""
    case, problem = OutlierProblem.of(graph), Problem.of(graph)
    guess = complete(problem)
    factors, settings = anchored_factors(Gauge.of(problem, guess), guess), gtsam.GncLMParams()
    anchors = range(len(case.ids), factors.size())
    settings.setKnownInliers([*np.flatnonzero(~case.suspect).tolist(), *anchors])
    model = gtsam_model.GtsamModel(problem, guess)
    values, began = model.values(), time.perf_counter()
    solver = gtsam.GncLMOptimizer(factors, values, settings)
    solved = solver.optimize()
    seconds = time.perf_counter() - began
    state = model.state_of(solved, np.arange(len(guess)))
    return seconds, geometry.position(state), case.ids[solver.getWeights()[: len(case.ids)] < 0.5]


def gnc_within(graph: Graph, seconds: float) -> Outcome | None:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(gnc, [graph]).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def errors(points: Floats, truth: Floats) -> Any:
    return np.linalg.norm(geometry.transform(geometry.align(truth, points), points) - truth, axis=1)


def recorded(source: Path) -> None:
    graph, truth = graphslam.read(source), np.loadtxt(source.with_suffix(".truth.txt"))
    rows = graph.poses.rows(truth[:, 0].astype(int))
    ours(graph)
    for name, solve in ("graphslam", ours), ("GNC", gnc):
        seconds, points, rejected = solve(graph)
        rmse = np.sqrt(np.mean(errors(points[rows], truth[:, 1:3]) ** 2))
        print(
            f"{source.stem}, {name}: RMSE {rmse:.3f} m, {len(rejected)} rejected, {seconds:.2f} s"
        )


def simulated(seeds: int) -> None:
    """A wrong map is silent if it has no warning. The last column is of graphs with no fault."""
    print("| Fault | Right | Wrong and silent | Right, with a warning | Most rejected if clean |")
    print(f"|---|{'--:|' * 4}")
    for generator, dimension in itertools.product(GENERATORS, (2, 3)):
        right, warned, shares = np.zeros(seeds, bool), np.zeros(seeds, bool), [0.0]
        for row in range(seeds):
            faulty = generator(FIRST_FRESH_SEED + row, dimension)
            result = graphslam.optimize(faulty.graph, robust=True)
            right[row], warned[row] = error_m(result, faulty) < WRONG_M, bool(result.warnings)
            clean = generator(FIRST_FRESH_SEED + row, dimension, faulty=False).graph
            shares.append(len(graphslam.optimize(clean, robust=True).rejected) / clean.factor_count)
        counts = (str(mask.sum()) for mask in (right, ~right & ~warned, right & warned))
        name = f"{generator.__name__}, {dimension}D"
        print(f"| {name} | {' | '.join(counts)} | {max(shares):.1%} |", flush=True)


def main(folder: Path, patience_s: float = 60) -> None:
    for name in "bicocca", "lecture_hall":
        recorded(folder / "outliers" / f"{name}.g2o")
    columns = "Precision | Recall | Error | s"
    print(f"\n| Graph | False closures | {columns} | GNC: {columns} |\n|---|---|{'--:|' * 8}")
    for name in GRAPHS:
        graph = graphslam.read(folder / "graphs" / f"{name}.g2o")
        clean, true_count = (
            graphslam.optimize(graph),
            len(graph.factors[graphslam.Kind.RELATIVE_POSE]),
        )
        truth = geometry.position(clean.poses.values)
        diameter = distance.pdist(truth[ConvexHull(truth).vertices]).max()
        for pattern in PATTERNS:
            patient = patience_s > 0
            for share in SHARES:
                dirty, false = spoiled(graph, clean, pattern, share)
                outcomes = [ours(dirty), gnc_within(dirty, patience_s) if patient else None]
                cells = [name, f"{share:.0%} {pattern}"]
                for seconds, points, rejected in filter(None, outcomes):
                    kept = true_count - np.count_nonzero(~np.isin(rejected, false))
                    precision = kept / max(kept + np.count_nonzero(~np.isin(false, rejected)), 1)
                    error = errors(points, truth).max() / diameter
                    cells += [
                        f"{precision:.3f}",
                        f"{kept / true_count:.3f}",
                        f"{error:.2%}",
                        f"{seconds:.1f}",
                    ]
                if not outcomes[1]:  # more false closures would take longer still
                    cells += ["", "", "", f"over {patience_s:.0f}" if patient else "not run"]
                    patient = False
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    if sys.argv[1] == "--simulated":
        simulated(int(sys.argv[-1]))
    else:
        main(Path(sys.argv[1]), *map(float, sys.argv[2:]))
