"""`graphslam map` on the public laser logs, as whole processes: accuracy, speed and memory.

Usage: python -m benchmarks.laser FOLDER_OF_THE_LOGS REFEREE_SCRIPT
"""

import bz2
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def run(*arguments: object) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of a command."""
    start, command = time.perf_counter(), [sys.executable, "-m", "graphslam_services", *arguments]
    child = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main(logs: Path, referee: Path, out: Path) -> None:
    def row(title: str, name: str, *arguments: object) -> None:
        seconds, megabytes = run(*arguments)
        scoring = [
            sys.executable,
            referee,
            "relations",
            out / "path.tum",
            logs / f"{name}.relations",
        ]
        score = json.loads(subprocess.check_output(scoring))
        recorded_s = np.ptp(np.loadtxt(out / "path.tum", usecols=0))
        error = f"{score['mean_m']:.4f} m, {score['mean_deg']:.3f}° | {score['covered']:.0%}"
        cost = f"{seconds:.0f} s | {recorded_s / seconds:.0f} | {megabytes:.0f} MB"
        print(f"| {title} | {error} | {cost} |", flush=True)

    lines = bz2.decompress((logs / "intel.clf.bz2").read_bytes()).splitlines(keepends=True)
    for half, part in ("a", lines[: len(lines) // 2]), ("b", lines[len(lines) // 2 :]):
        (out / f"{half}.clf").write_bytes(b"".join(part))
        run("map", out / f"{half}.clf", "-o", out / half)  # also fills the kernels' cache

    print("| Log | Mean error | Covered | Time | Times real time | Memory |\n" + "|---" * 6 + "|")
    for name in "intel", "aces", "mit-killian":
        row(name, name, "map", logs / f"{name}.clf.bz2", "-o", out)
    blind = "--odometry-topic", "none"
    row("intel without odometry", "intel", "map", logs / "intel.clf.bz2", "-o", out, *blind)
    row("intel's halves, merged", "intel", "merge", out / "a", out / "b", "-o", out / "path.tum")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder))
