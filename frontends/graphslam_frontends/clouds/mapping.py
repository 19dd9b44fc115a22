"""From clouds to a solved graph."""

import tempfile
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path

import graphslam
from graphslam.formats import check_writable
from graphslam.graph import Graph
from graphslam.model.errors import InputError
from graphslam.model.extras import require_open3d
from graphslam.result import Result
from graphslam_frontends.clouds.files import write_merged
from graphslam_frontends.clouds.key_frames import KeyFrames
from graphslam_frontends.clouds.loops import LoopCloser
from graphslam_frontends.clouds.odometry import FARTHEST_M, LEAST_POINTS, Odometry
from graphslam_frontends.logs.readings import Cloud, Recording, Scan

_TOO_FEW = f"fewer than {LEAST_POINTS} points within {FARTHEST_M / 1000:g} km of the sensor"


def map_clouds(
    clouds: Iterable[Cloud] | Recording,
    *,
    ply: str | PathLike[str] | None = None,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Return a graph with a pose for each key frame, and a waypoint for each cloud.

    The map's frame is that of the first cloud.

    Args:
        ply: Where to write the merged cloud.
        progress: Called with the count of clouds done.
    """
    require_open3d()
    if ply is not None:
        check_writable(Path(ply), [".ply"])
    graph, count = Graph(3), 0
    with tempfile.TemporaryFile() as scratch:
        key_frames = KeyFrames(scratch)
        odometry, loops = Odometry(graph, key_frames), LoopCloser(graph, key_frames)
        for count, cloud in enumerate(clouds, 1):
            if isinstance(cloud, Scan):
                raise InputError("these are a planar laser's scans; pass them to map_scans")
            odometry.add(cloud)
            loops.catch_up()
            if progress:
                progress(count)
        odometry.finish()
        if len(key_frames) < 2:
            raise InputError(
                f"a map takes two clouds or more; of the {count:,} given, {len(odometry.sparse):,} "
                f"have {_TOO_FEW}. Give a cloud for each sweep, in the sensor's frame and in metres"
            )
        loops.catch_up(last=True)
        graph.warnings += clouds.warnings if isinstance(clouds, Recording) else []
        graph.warnings += _warnings(odometry, count)
        result = graphslam.optimize(graph, robust=True)
        if ply is not None:
            key_frames.poses = result.poses.values
            write_merged(key_frames.merged(), Path(ply))
    return result


def _warnings(odometry: Odometry, count: int) -> list[str]:
    faults = {
        f"have {_TOO_FEW}": odometry.sparse,
        "fit none of those before them": odometry.unmatched,
        "leave some of the motion open, as a bare corridor or field does": odometry.degenerate,
    }
    return [
        f"{len(stamps):,} of {count:,} clouds {fault}, the first at time {stamps[0]:.3f}; "
        "there the path goes on at its last speed"
        for fault, stamps in faults.items()
        if stamps
    ]
