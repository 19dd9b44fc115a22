"""The time of a filter's step as the map grows: a second lap among so many landmarks.

Usage: python -m benchmarks.filters
"""

import time

import numpy as np

from graphslam import geometry
from graphslam_frontends.filters import Ekf, FastSlam, Filter, Seif
from graphslam_frontends.simulation import SIGHTING_SIGMAS, SIGMA_PER_SQRT_M, Scenario, simulate

COUNTS = [100, 250, 500, 1000, 2000]
TIMED_STEPS = 100


def milliseconds(method: Filter, count: int) -> float:
    (drive,) = simulate(Scenario(landmarks=count))[1]
    motions, times = geometry.between(drive.odometry[:-1], drive.odometry[1:]), []
    for row, motion in enumerate(motions[: len(motions) // 2 + TIMED_STEPS], 1):
        timed = row > len(motions) // 2
        scan = (drive.scans == row) & (timed or row % 6 == 0)  # enough to build the map
        polar, names = drive.sightings[scan, :2].copy(), drive.landmarks[scan]
        noises = np.tile(np.diag(SIGHTING_SIGMAS) ** 2, (len(polar), 1, 1))
        began = time.perf_counter()
        method.predict(motion, np.diag(SIGMA_PER_SQRT_M) ** 2)
        if len(polar):
            method.update(polar, noises, names)
        times.append(time.perf_counter() - began)
    return 1000 * float(np.median(times[-TIMED_STEPS:]))


def main() -> None:
    print("| Landmarks | EKF, ms | SEIF, ms | FastSLAM, ms |\n|--:|--:|--:|--:|")
    for count in COUNTS:
        cells = [f"{milliseconds(method(), count):.2f}" for method in (Ekf, Seif, FastSlam)]
        print(f"| {count:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
