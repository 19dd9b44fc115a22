"""Learned sensor models, sonar grids, EM mapping and planning, each on seeded simulations.

Usage: python -m benchmarks.textbook [beam] [intel] [sonar] [em] [speed] [coastal] [pomdp] [SEED]

SEED is the first of each part's seeds. Only `intel` needs ../shared/data.
"""

import sys
import tempfile
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import dijkstra

import graphslam
from graphslam import geometry
from graphslam.occupancy import FREE, draw_grid
from graphslam_frontends.comparison import run_of
from graphslam_frontends.filters import Ekf
from graphslam_frontends.filters.em import EmMapping
from graphslam_frontends.filters.feeding import run_filter
from graphslam_frontends.laser import map_scans
from graphslam_frontends.localization import BeamModel, create_localizer, fit_beam_model
from graphslam_frontends.localization.feeding import follow, steps_of_recording
from graphslam_frontends.localization.learning import range_pairs
from graphslam_frontends.logs import open_recording
from graphslam_frontends.planning import plan_route
from graphslam_frontends.planning.pomdp import solve_exact, solve_monte_carlo
from graphslam_frontends.planning.value_iteration import costs_to_go, grid_mdp
from graphslam_frontends.sonar import draw_range_grid
from tests.localization.worlds import Replay
from tests.textbook import beams, beliefs, halls, sonars
from tests.worlds import simulated

INTEL = Path(__file__).resolve().parents[2] / "shared" / "data" / "laser" / "intel.clf.bz2"
CLOSED_M = 2.0


def beam(first):
    errors = [beams.worst_error(seed, 100_000) for seed in range(first, first + 20)]
    print(f"20 models, 100,000 readings each: the worst parameter is {max(errors):.1%} off")


def intel(_):
    """Map the first lap, fit to the next 1,000 scans, and score the 1,000 after those."""
    scans = list(islice(open_recording(INTEL), 4000))
    grid, later = draw_grid(map_scans(scans[:2000]).graph), scans[2000:]
    trail = follow(create_localizer(grid), steps_of_recording(Replay(later)))
    poses = np.where(trail.tracking[:, None], trail.poses, np.nan)
    fitted = fit_beam_model(grid, later[:1000], poses[:1000])
    pairs, default = range_pairs(grid, later[1000:], poses[1000:]), BeamModel()
    print(f"{fitted}\nLog-likelihood for each of {len(pairs[0]):,} held-out beams:")
    for name, model in (
        ("default", default),
        ("default with the fitted range", replace(default, max_range_m=fitted.max_range_m)),
        ("fitted", fitted),
    ):
        print(f"  {name}: {model.log_density(*pairs).mean():.3f}")


def sonar(first):
    print("| Grid | Open doors left open | Shut doors taken as open |\n|---|--:|--:|")
    for method, count in ("cone", 100), ("learned", 10), ("map", 100):
        cells = []
        for shut in (False, True):
            drives = (sonars.past_a_door(seed, shut=shut) for seed in range(first, first + count))
            found = sum(sonars.is_open(draw_range_grid(r, method), frame) for r, frame in drives)
            cells.append(f"{found} of {count}")
        print(f"| {method} | {' | '.join(cells)} |")
    losses = sonars.log_losses(range(first, first + 20))
    print("Log loss on 20 maps:", ", ".join(f"{name} {loss:.4f}" for name, loss in losses.items()))


def em(first):
    """A loop counts as closed if the last pose is right to 2 m, as seen from the first."""
    methods = {
        "EKF": lambda graph: run_filter(Ekf(), graph),
        "EM, plain": lambda graph: EmMapping(graph).run(),
        "EM, layered": lambda graph: EmMapping(graph, layered=True).run(),
        "Graph": lambda graph: run_of(graphslam.optimize(graph)),
    }
    rows = {name: [] for name in methods}
    for seed in range(first, first + 10):
        with tempfile.TemporaryDirectory() as folder:
            graph, _, drive = simulated(Path(folder), landmarks=24, range_m=6, drift=2.5, seed=seed)
        for name, method in methods.items():
            seconds, run = timed(method, graph)
            path, true = run.poses[:, :2], drive.truth[:, :2]
            ends = [geometry.between(p[0], p[-1])[:2] for p in (run.poses, drive.truth)]
            misses = geometry.transform(geometry.align(true, path), path) - true
            rmse = np.sqrt(np.square(misses).sum(axis=1).mean())
            rows[name].append([np.hypot(*np.subtract(*ends)), rmse, len(run.landmarks), seconds])
    print("| Method | Loops closed | RMSE, m | Landmarks, of 24 | CPU, s |\n|---|--:|--:|--:|--:|")
    for name, table in rows.items():
        _, rmse, count, seconds = np.median(table, axis=0)
        closed = sum(row[0] < CLOSED_M for row in table)
        print(f"| {name} | {closed} of 10 | {rmse:.2f} | {count:.0f} | {seconds:.1f} |")


def speed(first):
    """All of `plan_route` with noise, against the search alone in a graph that is already built."""
    plan_route(halls.hall(2, 0.1), [1, 1], [1.2, 1])  # loads the kernels
    grids = [halls.hall(49.95, 0.05), halls.cluttered(1000, np.random.default_rng(first))]
    for name, grid in zip(("empty", "cluttered"), grids, strict=True):
        free, goal = grid.cells == FREE, 980_980
        graph = halls.neighbours(free, 0.05)
        graph = (graph + graph.T).tocsr()
        theirs, lengths = timed(dijkstra, graph, indices=goal)
        ours, _ = timed(plan_route, grid, [1, 1], [49, 49])
        costs, reached = costs_to_go(grid_mdp(free, 0.05, 0), goal)[:, 0], np.isfinite(lengths)
        assert np.array_equal(np.isfinite(costs), reached)
        print(
            f"{grid.cells.shape}, {name}: {ours:.2f} s, or {ours / theirs:.1f} times Dijkstra's; "
            f"without noise, costs differ by {abs(costs[reached] - lengths[reached]).max():.0e} m"
        )


def coastal(first):
    grid, ends = halls.hall(50, 0.05), ([2, 25], [48, 25])
    print("| Route | Length, m | A wall in view | Mean error, m |\n|---|--:|--:|--:|")
    for name, options in ("Shortest", {"veer": 0}), ("Coastal", {"coastal_range_m": halls.LASER_M}):
        route = plan_route(grid, *ends, **options)
        poses = halls.poses_along(route)
        ranges, angles = halls.scans_in_hall(50, poses)
        errors = [halls.mean_error_m(grid, poses, ranges, angles, first + k) for k in range(100)]
        print(
            f"| {name} | {np.hypot(*np.diff(route, axis=0).T).sum():.0f} "
            f"| {np.isfinite(ranges).any(axis=1).mean():.0%} | {np.mean(errors):.3f} |"
        )


def pomdp(first):
    """The last two figures are the true values of acting by those policies."""
    rows = []
    for rng in map(np.random.default_rng, range(first, first + 20)):
        world = beliefs.random_world(rng)
        horizon = 7 - world.actions  # 5 steps with 2 states, down to 3 with 4
        belief = rng.dirichlet([3] * world.actions)
        best, particles = beliefs.searched(world, belief, horizon), beliefs.particles_of(belief)
        policy = solve_monte_carlo(world, particles, horizon)
        acted = beliefs.searched(
            world, belief, horizon, lambda b, k, by=policy: by.action(beliefs.particles_of(b), k)
        )
        blind = type(world)(
            world.transitions, np.ones((*world.rewards.shape, 1)), world.rewards, 0.95
        )
        exact, sampled = (
            solve_exact(world, horizon).value(belief),
            policy.value(particles),
        )
        rows.append(
            np.array([exact, sampled, acted, beliefs.searched(blind, belief, horizon)]) / best
        )
    print(
        "20 worlds, at worst off the search by: exact {:.0e}, Monte Carlo's value {:.1%}, "
        "its policy {:.1%}, the best blind policy {:.1%}".format(
            *abs(np.array(rows) - 1).max(axis=0)
        )
    )


def timed(function, *arguments, **options):
    began = time.process_time()
    answer = function(*arguments, **options)
    return time.process_time() - began, answer


if __name__ == "__main__":
    names = [word for word in sys.argv[1:] if not word.isdecimal()]
    first = next((int(word) for word in sys.argv[1:] if word.isdecimal()), 1000)
    for part in (beam, intel, sonar, em, speed, coastal, pomdp):
        if part.__name__ in names or not names:
            print(f"## {part.__name__}")
            print(f"({timed(part, first)[0]:.0f} s of CPU)\n", flush=True)
