"""Map the first half of a CARMEN log, and localise the second: from nowhere, and after jumps.

Usage: python -m benchmarks.relocalization [NAME [FOLDER]]

NAME is a log in ../shared/data/laser, by default intel. FOLDER keeps the maps for the next run.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import graphslam
from graphslam import geometry
from graphslam.formats.map_server import write_grid
from graphslam.formats.text import read_text
from graphslam.occupancy import OCCUPIED, draw_grid
from graphslam_frontends.laser import map_scans
from graphslam_frontends.localization import create_localizer, fit_beam_model, read_map
from graphslam_frontends.localization.feeding import follow, steps_of_recording
from graphslam_frontends.logs import open_recording

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "laser"
FILTERS = [("mcl", "field"), ("mcl", "beam"), ("mcl", "learned"), ("grid", "field")]
TRIALS, RUN_UP, JUMP_M, PATIENCE_S, WRONG_M = 20, 60, 10.0, 60.0, 0.5


def prepare(name, folder):
    """Return the half's map, the other half's steps, and the whole log's SLAM poses at those."""
    if not (folder / "whole.tum").exists():
        lines = read_text(DATA / f"{name}.clf.bz2").splitlines(keepends=True)
        middle = len(lines) // 2
        (folder / "second.clf").write_text("".join(lines[middle:]))
        for part, text in ("first", lines[:middle]), ("whole", lines):
            (folder / f"{part}.clf").write_text("".join(text))
            result = map_scans(open_recording(folder / f"{part}.clf"))
            write_grid(draw_grid(result.graph), folder / f"{part}.yaml")
            graphslam.write(result, folder / f"{part}.tum")
    first, whole = (np.loadtxt(folder / f"{part}.tum") for part in ("first", "whole"))
    whole = whole[np.argsort(whole[:, 0])]

    def slam_at(stamps):
        rows = whole[np.searchsorted(whole[:, 0], np.array(stamps) - 1e-5)]
        return np.column_stack([rows[:, 1:3], 2 * np.arctan2(rows[:, 6], rows[:, 7])])

    steps = list(steps_of_recording(open_recording(folder / "second.clf")))
    first_T_whole = geometry.align(first[:, 1:3], slam_at(first[:, 0])[:, :2])
    truth = geometry.compose(first_T_whole, slam_at([step.stamp_s for step in steps]))
    return read_map(folder / "first.yaml"), steps, truth


def covered(grid, steps, truth):
    """Mark the scans of which, from the SLAM pose, most points lie on the map's walls."""
    walls = KDTree(grid.centres(grid.cells == OCCUPIED))
    ends = (geometry.transform(p, s.reading.points[::4]) for p, s in zip(truth, steps, strict=True))
    return np.array([len(e) > 0 and np.median(walls.query(e)[0]) < 0.2 for e in ends])


def misses(trail, truth):
    return np.linalg.norm(trail.poses[:, :2] - truth[:, :2], axis=1)


def jump(grid, steps, truth, mapped, seed):
    """Cut between two places that the map covers, unknown to odometry.

    Return the scans until it is lost, and the seconds until it has a right fix again.
    """
    rng, stamps = np.random.default_rng(seed), np.array([step.stamp_s for step in steps])
    while True:
        leave, arrive = rng.integers(RUN_UP, len(steps), 2)
        after = np.arange(arrive, np.searchsorted(stamps, stamps[arrive] + PATIENCE_S))
        far = np.linalg.norm(truth[leave, :2] - truth[arrive, :2]) > JUMP_M
        fits = stamps[arrive] + PATIENCE_S < stamps[-1] and mapped[after].mean() > 0.5
        if far and fits and mapped[leave - RUN_UP : leave].all():
            localizer, lost = create_localizer(grid, seed=seed), None
            if follow(localizer, steps[leave - RUN_UP : leave]).tracking[-1]:
                break
    for row in after:
        trail = follow(localizer, steps[row : row + 1])
        if not trail.tracking[0]:
            lost = lost or row - arrive + 1
        elif lost:
            right = misses(trail, truth[row : row + 1])[0] < WRONG_M
            return lost, stamps[row] - stamps[arrive] if right else np.inf
    return lost or np.inf, np.inf


def main(name="intel", folder=None):
    with tempfile.TemporaryDirectory() as scratch:
        Path(folder or scratch).mkdir(exist_ok=True)
        grid, steps, truth = prepare(name, Path(folder or scratch))
        scans = list(open_recording(Path(folder or scratch, "second.clf")))
    mapped = covered(grid, steps, truth)
    print(f"{name}: {len(steps):,} scans, of which the map covers {mapped.mean():.0%}\n")
    print(
        "| Filter | First fix, s | Fixes where covered | Median there, m | Worst of any fix, m "
        "| CPU, s |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    fixes = {}
    for method, model in FILTERS:
        began = time.process_time()
        used = fit_beam_model(grid, scans, fixes["field"]) if model == "learned" else model
        trail = follow(create_localizer(grid, method, laser_model=used), steps)
        fixes[model] = np.where(trail.tracking[:, None], trail.poses, np.nan)
        fixed, errors = trail.tracking, misses(trail, truth)
        print(
            f"| {method}, {model} | {trail.stamps[fixed][0] - trail.stamps[0]:.1f} "
            f"| {fixed[mapped].mean():.0%} | {np.median(errors[fixed & mapped]):.3f} "
            f"| {errors[fixed].max():.2f} | {time.process_time() - began:.0f} |",
            flush=True,
        )
    scans, seconds = np.array([jump(grid, steps, truth, mapped, s) for s in range(TRIALS)]).T
    print(
        f"\nJumps: {np.isfinite(seconds).sum()} of {TRIALS} are reported and recovered. "
        f"Lost at scan {np.median(scans):.0f} in the median and {scans.max():.0f} at worst; "
        f"a right fix after {np.median(seconds):.1f} s in the median.\n"
        f"Seconds: {np.sort(seconds).round().tolist()}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
