"""Time graphslam.optimize beside GTSAM's Levenberg-Marquardt, in turns within one run.

Usage: python benchmarks/solve.py FOLDER_OF_G2O_FILES
"""

import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gtsam

import graphslam
from graphslam.eif.gauge import Gauge
from graphslam.eif.problem import Problem
from graphslam.eif.reckoning import complete
from graphslam.engines import gtsam_model
from graphslam.engines.gtsam_batch import anchored_factors

GRAPHS = [
    "intel",
    "manhattan",
    "city10000",
    "ais2klinik",
    "parking-garage",
    "sphere2500",
    "torus3D",
]
RUNS = 3


def timed(solve: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = solve()
    return time.perf_counter() - start, outcome


def compare(path: Path) -> float:
    """Both start from a loaded graph with the same weights. GTSAM gets the file's guess."""
    graph = graphslam.read(path)
    problem = Problem.of(graph)
    guess = complete(problem)
    factors, values = (
        anchored_factors(Gauge.of(problem), guess),
        gtsam_model.to_values(problem, guess),
    )
    graphslam.optimize(graph)
    ours, theirs = [], []
    for _ in range(RUNS):
        seconds, result = timed(lambda: graphslam.optimize(graph))
        ours.append(seconds)
        seconds, solved = timed(
            lambda: gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
        )
        theirs.append(seconds)
    their_chi2 = problem.evaluate(
        gtsam_model.from_values(problem, solved, list(range(len(guess))))
    )[1]
    own, other = statistics.median(ours), statistics.median(theirs)
    print(
        f"| {path.stem} | {1000 * own:,.0f} | {1000 * other:,.0f} | {other / own:.1f} "
        f"| {result.chi2:,.5g} | {their_chi2:,.5g} |"
    )
    return other / own


def peak_megabytes(path: Path) -> float:
    """The peak memory of the whole command. A child's peak starts at ours, so call this first."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "graphslam_services", "optimize", str(path), "-o", f"{folder}/out.g2o"]
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6


def main(folder: Path) -> None:
    memory = peak_megabytes(folder / "city10000.g2o")
    print("| Graph | graphslam, ms | GTSAM, ms | Ratio | graphslam's chi2 | GTSAM's chi2 |")
    print("|---|--:|--:|--:|--:|--:|")
    ratios = [compare(folder / f"{name}.g2o") for name in GRAPHS]
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}.")
    print(f"Peak memory of `graphslam optimize` on city10000: {memory:.0f} MB.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
