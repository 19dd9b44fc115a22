"""The links that a merge keeps, beside those of GTSAM's GNC on the same united graph.

Usage: python -m benchmarks.merging FOLDER_OF_ONE_FILE_FOR_EACH_ROBOT…

GNC needs a guess in one frame. It runs from dead reckoning, and again from our solution.
"""

import sys
from pathlib import Path

import numpy as np

import graphslam
from benchmarks.robust import gnc_within
from graphslam.model.marks import with_rejected

PATIENCE_S = 150


def main(folder: Path) -> None:
    result = graphslam.merge([graphslam.read(path) for path in sorted(folder.glob("*.g2o"))])
    kept, links = result.kept_links, np.append(result.kept_links, result.rejected_links)
    print(
        f"{folder.name}: {len(kept)} of {len(links)} links kept, in {result.summary.seconds:.1f} s"
    )
    solved = with_rejected(result.graph, ())
    blank = solved.with_values(solved.poses.values * np.nan, solved.landmarks.values)
    for start, graph in {"dead reckoning": blank, "our solution": solved}.items():
        if outcome := gnc_within(graph, PATIENCE_S):
            theirs = np.setdiff1d(links, outcome[2])
            both = len(np.intersect1d(theirs, kept))
            print(f"  GNC from {start}: {len(theirs)} kept, {both} ours too; {outcome[0]:.1f} s")
        else:
            print(f"  GNC from {start}: not done after {PATIENCE_S} s")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for name in sys.argv[1:]:
        main(Path(name))
