"""Kill the server, the link, a worker and the client, each at 50 random moments of a replay.

Usage: python -m benchmarks.faults GRAPH_FILE
"""

import sys
import tempfile
from pathlib import Path

import graphslam
from tests.service.faults import FAULTS, factors_of, replay_despite

COUNT = 50
SENDING_S = 100  # long enough for all faults to strike


def main(source: Path) -> None:
    rate = len(graphslam.read(source).poses) / SENDING_S
    for fault in FAULTS:
        with tempfile.TemporaryDirectory() as folder:
            struck, served, offline = replay_despite(fault, COUNT, source, Path(folder), rate)
        print(
            f"{fault}: {struck} faults; each factor exactly once: "
            f"{factors_of(served) == factors_of(offline)}; "
            f"chi2 {served.chi2:.6f}, offline {offline.chi2:.6f}",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
