"""The 3D front end on simulated loops: error, honesty of its information, time and memory.

Usage: python -m benchmarks.clouds
"""

import resource
import time

import numpy as np

import graphslam
from graphslam import Kind, geometry
from graphslam_frontends.clouds import map_clouds
from tests.towns import drive, loop, town

# Clouds, the loop's radius in metres, boxes, and the lidar.
DRIVES = {
    "16 rings, 210 m": (170, 30, 150, {}),
    "16 rings that are 0.2° off": (170, 30, 150, {"tilt_rad": 0.0035}),
    "16 rings that see 15 m, 5 cm noise": (170, 30, 300, {"range_m": 15, "noise_m": 0.05}),
    "32 rings, 410 m": (200, 60, 250, {"rings": 32, "beams": 400}),
}
LAPS = 1.1


def errors(graph, truth):
    """Return the root mean square and the last of the path's errors, without alignment."""
    distances = np.linalg.norm(graph.path()[2][:, :3] - truth[:, :3], axis=1)
    return f"{np.sqrt(np.mean(distances**2)):.3f}, {distances[-1]:.3f}"


def overconfidence(graph, kind, truth):
    """Return the true errors' mean chi2 for each degree of freedom. Above 1 is overconfident."""
    if kind not in graph.factors:
        return np.nan
    table, true = graph.factors[kind], truth[np.rint(graph.poses.stamps * 10).astype(int)]
    moved = geometry.between(*true[graph.poses.rows(table.variables).T])
    error = geometry.logarithm(geometry.between(table.measurements, moved))
    return np.einsum("ni,nij,nj->n", error, table.information, error).mean() / 6


def row(name, count, radius_m, boxes, lidar, seed=0):
    rng, truth = np.random.default_rng(seed), loop(count, radius_m, LAPS)
    clouds = list(drive(rng, town(rng, truth, boxes), truth, **lidar))
    began = time.process_time()
    result = map_clouds(clouds)
    seconds, graph = time.process_time() - began, result.graph
    alone = graph.filter_factors(lambda table: np.full(len(table), table.kind is Kind.ODOMETRY))
    cells = [
        name,
        errors(graphslam.optimize(alone).graph, truth),
        errors(graph, truth),
        f"{len(graph.factors.get(Kind.RELATIVE_POSE, ()))}, {len(result.rejected)}",
        ", ".join(
            f"{overconfidence(graph, k, truth):.2f}" for k in (Kind.ODOMETRY, Kind.RELATIVE_POSE)
        ),
        f"{seconds / count:.2f}",
    ]
    print("|", " | ".join(cells), "|", *result.warnings, flush=True)


def main():
    print(
        "| Drive | Odometry: RMS, end (m) | Map: RMS, end (m) | Closures, rejected "
        "| chi2/dof: steps, closures | CPU s a cloud |\n|---|---|---|---|---|---|"
    )
    for name, settings in DRIVES.items():
        row(name, *settings)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
