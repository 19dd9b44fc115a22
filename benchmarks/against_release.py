"""Each solve of the public graphs, against an earlier commit's in the same run.

python -m benchmarks.against_release ../shared/data/graphs COMMIT

Both versions run as child processes, in turns, and the least time of each counts.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROUNDS = 40
CHILD = """
import json, sys, time, graphslam
graphs = {}
for line in sys.stdin:
    graph = graphs.get(line) or graphs.setdefault(line, graphslam.read(line.strip()))
    began = time.perf_counter()
    chi2 = graphslam.optimize(graph).chi2
    print(json.dumps([time.perf_counter() - began, chi2]), flush=True)
"""


def started(tree: Path | str) -> subprocess.Popen[str]:
    settings = os.environ | {"PYTHONPATH": str(tree)}
    pipe, command = subprocess.PIPE, [sys.executable, "-Pc", CHILD]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=settings)


def solve(child: subprocess.Popen[str], path: Path) -> list[float]:
    assert child.stdin and child.stdout
    print(path, file=child.stdin, flush=True)
    return json.loads(child.stdout.readline())


def main(folder: Path, commit: str) -> None:
    best = json.loads((folder / "best_chi2.json").read_text())
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", commit, "graphslam"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        with started(old) as before, started(ROOT) as now:
            print("| Graph | chi2 | Best known | Then, ms | Now, ms | Ratio |\n" + "|---" * 6 + "|")
            for path in sorted(folder.resolve().glob("*.g2o*")):
                runs = [(solve(before, path), solve(now, path)) for _ in range(ROUNDS)]
                then, ours = (1e3 * min(run[k][0] for run in runs) for k in (0, 1))
                name = path.name.partition(".")[0]
                cells = f"{runs[0][1][1]:,.6g} | {best[name]:,.6g} | {then:.2f} | {ours:.2f}"
                print(f"| {name} | {cells} | {ours / then:.2f} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
