"""Time whole processes: the first run ever, `--help`, and a solve from file to file.

Usage: python -m benchmarks.startup PLANAR_G2O_FILE
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

RUNS = 7
GTSAM_SCRIPT = """
import sys, gtsam
factors, guess = gtsam.readG2o(sys.argv[1], False)
factors.add(gtsam.PriorFactorPose2(0, guess.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-3)))
gtsam.writeG2o(factors, gtsam.LevenbergMarquardtOptimizer(factors, guess).optimize(), sys.argv[2])
"""


def main(source: Path, folder: Path) -> None:
    # Fresh caches, and Python's own switched on, as after an install.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"NUMBA_CACHE_DIR": str(folder), "PYTHONPYCACHEPREFIX": str(folder)}

    def run(*arguments: object) -> tuple[float, str]:
        command, start = [sys.executable, *map(str, arguments)], perf_counter()
        done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
        return perf_counter() - start, done.stderr.strip()

    ours, output = ("-m", "graphslam_services"), folder / "solved.g2o"
    commands = {
        "`graphslam --help`": (*ours, "--help"),
        f"`graphslam optimize` of {source.stem}": (*ours, "optimize", source, "-o", output),
        "The same by a script with GTSAM": ("-c", GTSAM_SCRIPT, source, output),
    }
    first, notice = [run(*command) for command in commands.values()][1]
    rounds = [[run(*command)[0] for command in commands.values()] for _ in range(RUNS)]
    print("| Process | s |\n|---|--:|")
    for name, seconds in zip(commands, zip(*rounds, strict=True), strict=True):
        print(f"| {name} | {statistics.median(seconds):.2f} |")
    print(f"| The first `graphslam optimize` ever | {first:.0f} |\n\nIt says: {notice}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
