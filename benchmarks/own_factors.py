"""A stereo factor written as a user's function, against GTSAM's built-in one.

python -m benchmarks.own_factors
"""

import time
from collections.abc import Callable
from typing import Any

import gtsam
import numpy as np

import graphslam
from graphslam import eif, geometry, se3
from graphslam.arrays import Floats
from graphslam.engines.gtsam_model import to_pose

RUNS = 3


def table(name: str) -> Floats:
    return np.loadtxt(gtsam.findExampleDataFile(f"VO_{name}00.txt"))


def stereo_type(calibration: Floats) -> Any:
    fx, fy, _, u0, v0, baseline = calibration.tolist()
    unseen = time.time()  # a constant of its own, so that no cache holds this function

    @graphslam.factor_type(graphslam.POSE, graphslam.LANDMARK)
    def stereo(camera: Floats, point: Floats, z: Floats) -> tuple[float, float, float]:
        x, y, depth = se3.transform(se3.inverse(camera), point)
        left = u0 + fx * x / depth + 0 * unseen
        return left - z[0], left - fx * baseline / depth - z[1], v0 + fy * y / depth - z[2]

    return stereo


def timed(run: Callable[[], float]) -> tuple[float, float]:
    began = time.perf_counter()
    return run(), time.perf_counter() - began


def main() -> None:
    calibration, cameras, sightings = map(table, ("calibration", "camera_poses", "stereo_factors"))
    frames, matrices = cameras[:, 0].astype(int), cameras[:, 1:].reshape(-1, 4, 4)
    poses = geometry.from_matrix(matrices[:, :3, :3], matrices[:, :3, 3])
    seers, seen = sightings[:, :2].astype(int).T
    names, firsts = np.unique(seen, return_index=True)
    points = geometry.transform(
        poses[np.searchsorted(frames, seers[firsts])], sightings[firsts, 5:]
    )

    def ours(kind: Any, rows: slice) -> graphslam.Graph:
        graph = graphslam.Graph(3)
        graph.add_poses(frames, poses, fixed=frames == frames[0])
        graph.add_landmarks(names, points)
        graph.add(kind, (seers[rows], seen[rows]), sightings[rows, 2:5], sigmas=1)
        return graph

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise, camera = gtsam.noiseModel.Isotropic.Sigma(3, 1), gtsam.Cal3_S2Stereo(*calibration)
    x, landmark = gtsam.symbol_shorthand.X, gtsam.symbol_shorthand.L
    for frame, pose in zip(frames, poses, strict=True):
        values.insert(x(frame), to_pose(pose))
    for name, point in zip(names, points, strict=True):
        values.insert(landmark(name), point)
    for frame, name, pixels in zip(seers, seen, sightings[:, 2:5], strict=True):
        measured = gtsam.StereoPoint2(*pixels)
        factors.add(gtsam.GenericStereoFactor3D(measured, noise, x(frame), landmark(name), camera))
    factors.add(gtsam.NonlinearEqualityPose3(x(frames[0]), to_pose(poses[0])))

    graphslam.optimize(ours(stereo_type(calibration), slice(None)))  # the solver's own kernels
    stereo = stereo_type(calibration)
    compiling_s = timed(lambda: eif.chi2(ours(stereo, slice(10))))[1]
    graph = ours(stereo, slice(None))
    contenders = {
        "graphslam": lambda: graphslam.optimize(graph).chi2,
        "GTSAM": lambda: (
            2 * factors.error(gtsam.LevenbergMarquardtOptimizer(factors, values).optimize())
        ),
    }
    runs = [{name: timed(run) for name, run in contenders.items()} for _ in range(RUNS)]
    seconds = {name: min(run[name][1] for run in runs) for name in contenders}
    for name in contenders:
        print(f"{name:<10} chi2 {runs[0][name][0]:,.1f} in {seconds[name]:.2f} s")
    print(f"{seconds['GTSAM'] / seconds['graphslam']:.1f} times as fast; {len(seers):,} factors")
    print(f"compiling the function took {compiling_s:.1f} s")
    print(graphslam.optimize(graph).summary)


if __name__ == "__main__":
    main()
