"""The 3D front end: error and time beside KISS-ICP, merging, and simulated drives.

Usage: python -m benchmarks.clouds [real] [merge] [perturbed] [simulated]

All four run by default. The first three read ../shared/data/clouds. KISS-ICP is no dependency:
`pip install kiss-icp`, or add a folder that has it to PYTHONPATH.
"""

import resource
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import graphslam
from graphslam import Kind, geometry
from graphslam_frontends.clouds import CloudFolder, link_by_clouds, map_clouds
from graphslam_frontends.logs import Cloud
from tests.towns import drive, loop, town

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "clouds"
TRUTHS = {"kitti": "kitti.truth.tum", "nclt": "nclt.reference.tum"}
# Clouds, the loop's radius in metres, boxes, and the lidar.
DRIVES = {
    "16 rings, 210 m": (170, 30, 150, {}),
    "16 rings that are 0.2° off": (170, 30, 150, {"tilt_rad": 0.0035}),
    "16 rings that see 15 m, 5 cm noise": (170, 30, 300, {"range_m": 15, "noise_m": 0.05}),
    "32 rings, 410 m": (200, 60, 250, {"rings": 32, "beams": 400}),
}
LAPS = 1.1


@cache
def sequence(name):
    return [cloud.points for cloud in CloudFolder(DATA / name)], np.loadtxt(DATA / TRUTHS[name])[
        :, 1:
    ]


def rmse(positions, truth):
    """After the rigid motion that fits best."""
    positions, truth = positions[:, :3], truth[:, :3]
    errors = geometry.transform(geometry.align(truth, positions), positions) - truth
    return np.sqrt(np.square(errors).sum(axis=1).mean())


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def ours(sweeps, **options):
    return map_clouds((Cloud(k, points) for k, points in enumerate(sweeps)), **options)


def kiss_icp(sweeps):
    """Its defaults, on one thread. These clouds have no times to deskew by."""
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.data.deskew, config.registration.max_num_threads = False, 1
    odometry, positions = KissICP(config), []
    for points in sweeps:
        odometry.register_frame(points, np.array([]))
        positions.append(odometry.last_pose[:3, 3].copy())
    return np.array(positions)


def table(*header):
    print("\n|", " | ".join(header), "|\n" + "|---" * len(header) + "|")


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def measure(sweeps, truth):
    result, seconds = timed(ours, sweeps)
    error_m = rmse(result.graph.path()[2], truth)
    return [f"{error_m:.3f}", f"{1e3 * seconds / len(sweeps):.0f}", len(result.warnings)]


def compare(name, sweeps, truth):
    cells = measure(sweeps, truth)
    try:
        positions, seconds = timed(kiss_icp, sweeps)
        cells += [f"{rmse(positions, truth):.3f}", f"{1e3 * seconds / len(sweeps):.0f}"]
    except ModuleNotFoundError:
        cells += ["run `pip install kiss-icp`", ""]
    show(name, *cells)


MEASURES = "RMSE (m)", "CPU ms a cloud", "Warnings"


def real():
    table("Sequence", *MEASURES, "KISS-ICP: RMSE (m)", "CPU ms a cloud")
    compare("kitti", *sequence("kitti"))
    compare("nclt, the first 430", *(column[:430] for column in sequence("nclt")))
    compare("nclt", *sequence("nclt"))


def merge():
    table(
        "Halves of nclt",
        "Links kept, rejected",
        "From the whole: RMS, most (m)",
        "RMSE (m)",
        "CPU s",
    )
    sweeps, truth = sequence("nclt")
    middle, whole = len(sweeps) // 2, ours(sweeps).graph.path()[2][:, :3]
    with tempfile.TemporaryDirectory() as folder:
        files, parts = [Path(folder, f"{k}.npz") for k in "ab"], [sweeps[:middle], sweeps[middle:]]
        halves = [
            ours(part, key_frames=file).graph for part, file in zip(parts, files, strict=True)
        ]
        result, seconds = timed(
            lambda: graphslam.merge(halves, links=link_by_clouds(halves, files))
        )
    ids, stamps, path = result.graph.path()
    path = path[np.lexsort([stamps, ids >> np.uint64(56)])]
    apart = np.linalg.norm(path[:, :3] - whole, axis=1)
    show(
        "without alignment",
        f"{len(result.kept_links)}, {len(result.rejected_links)}",
        f"{np.sqrt(np.mean(apart**2)):.3f}, {apart.max():.3f}",
        f"{rmse(path, truth):.3f}",
        f"{seconds:.0f}",
    )


def perturbations(rng, sweeps, truth):
    """Changes to a sequence. Only the last kind, with another seed, has shaped the method."""
    kept = np.flatnonzero(rng.random(len(sweeps)) > 0.3)
    yield "30% of the clouds dropped", [sweeps[k] for k in kept], truth[kept]
    noisy = (points + rng.normal(0, 0.05, points.shape) for points in sweeps)
    yield "half of the points, 5 cm noise", [p[rng.random(len(p)) < 0.5] for p in noisy], truth
    yield "range cut to 30 m", [p[np.linalg.norm(p, axis=1) < 30] for p in sweeps], truth
    tilt = geometry.from_euler(np.array([[0, 0, 0, *rng.uniform(-3, 3, 3)]]))[0]
    yield "sensor mounted askew", [geometry.rotate(tilt, p) for p in sweeps], truth
    turns = geometry.to_3d(np.outer(rng.uniform(-np.pi / 4, np.pi / 4, len(sweeps)), [0, 0, 1]))
    yield "each cloud turned by up to 45°", list(map(geometry.rotate, turns, sweeps)), truth


def perturbed():
    table("Sequence", *MEASURES)
    for name, count in ("kitti", 200), ("nclt", 430):
        sweeps, truth = (column[:count] for column in sequence(name))
        for change, *changed in perturbations(np.random.default_rng(2), sweeps, truth):
            show(f"{name} ({count}), {change}", *measure(*changed))


def errors(graph, truth):
    """Return the root mean square and the last of the path's errors, without alignment."""
    distances = np.linalg.norm(graph.path()[2][:, :3] - truth[:, :3], axis=1)
    return f"{np.sqrt(np.mean(distances**2)):.3f}, {distances[-1]:.3f}"


def overconfidence(graph, kind, truth):
    """Return the true errors' mean chi2 for each degree of freedom. Above 1 is overconfident."""
    if kind not in graph.factors:
        return np.nan
    factors, true = graph.factors[kind], truth[np.rint(graph.poses.stamps * 10).astype(int)]
    moved = geometry.between(*true[graph.poses.rows(factors.variables).T])
    error = geometry.logarithm(geometry.between(factors.measurements, moved))
    return np.einsum("ni,nij,nj->n", error, factors.information, error).mean() / 6


def simulated():
    table(
        *("Drive", "Odometry: RMS, end (m)", "Map: RMS, end (m)", "Closures, rejected"),
        *("chi2/dof: steps, closures", "CPU ms a cloud"),
    )
    for name, (count, radius_m, boxes, lidar) in DRIVES.items():
        rng, truth = np.random.default_rng(0), loop(count, radius_m, LAPS)
        clouds = list(drive(rng, town(rng, truth, boxes), truth, **lidar))
        result, seconds = timed(map_clouds, clouds)
        graph, kinds = result.graph, (Kind.ODOMETRY, Kind.RELATIVE_POSE)
        alone = graph.filter_factors(lambda some: np.full(len(some), some.kind is Kind.ODOMETRY))
        show(
            name,
            errors(graphslam.optimize(alone).graph, truth),
            errors(graph, truth),
            f"{len(graph.factors.get(Kind.RELATIVE_POSE, ()))}, {len(result.rejected)}",
            ", ".join(f"{overconfidence(graph, kind, truth):.2f}" for kind in kinds),
            f"{1e3 * seconds / count:.0f}",
        )


def main():
    parts = {part.__name__: part for part in (real, merge, perturbed, simulated)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    rng, poses = np.random.default_rng(0), loop(40, 6, LAPS)
    map_clouds(drive(rng, town(rng, poses, 60), poses, range_m=10))  # loads Open3D and the kernels
    for name in sys.argv[1:] or parts:
        parts[name]()
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
