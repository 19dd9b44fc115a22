"""The work that runs in worker processes. They read the store themselves, and never write it."""

from collections import Counter
from contextlib import closing
from functools import lru_cache
from pathlib import Path

import numpy as np

import graphslam
from graphslam.arrays import Floats
from graphslam.result import Result
from graphslam.v1 import maps_pb2 as pb
from graphslam.wire.decoding import decode, split_keys
from graphslam.wire.estimates import to_estimate, to_summary
from graphslam_services.store.columns import pack, unpack
from graphslam_services.store.maps import MapRow, Store


def solve(folder: Path, row: MapRow, engine: str) -> tuple[bytes, bytes]:
    """Return the serialised estimate, and its columns."""
    with closing(Store(folder)) as store:
        batches = list(store.batches(row))
    result = graphslam.optimize(decode(row.dimension, batches), engine=engine)
    estimate = to_estimate(result, Counter(batch.robot for batch in batches))
    return estimate.SerializeToString(), pack(result)


def marginals(folder: Path, row: MapRow, estimate_id: int) -> dict[str, Floats]:
    result = _restore(folder, row, estimate_id)[1]
    return {
        "pose_covariances": result.pose_covariances(),
        "landmark_covariances": result.landmark_covariances(),
    }


def joint_covariance(folder: Path, row: MapRow, estimate_id: int, question: bytes) -> bytes:
    request = pb.GetJointCovarianceRequest.FromString(question)
    revision, result = _restore(folder, row, estimate_id)
    poses, names = result.poses, np.array(result.graph.robots)
    ids = np.empty(len(request.poses.indices), np.uint64)
    for robot, mask, indices in split_keys(request.robots, request.poses):
        own = poses.take(names[poses.robots] == robot)
        for index in np.setdiff1d(indices, own.indices)[:1]:
            raise graphslam.GraphError(f"the estimate has no pose {index} of robot {robot[:128]!r}")
        ids[mask] = own.ids[np.searchsorted(own.indices, indices)]
    matrix = result.joint_covariance(ids, list(request.landmarks))
    return pb.JointCovariance(revision=revision, values=matrix.ravel().tolist()).SerializeToString()


@lru_cache(maxsize=1)
def _restore(folder: Path, row: MapRow, estimate_id: int) -> tuple[int, Result]:
    with closing(Store(folder)) as store:
        estimate, data = store.estimate(estimate_id)
        batches = list(store.batches(row._replace(revision=estimate.revision)))
    graph, columns = decode(row.dimension, batches), unpack(data)
    solved = graph.with_values(columns["poses"], columns["landmarks"])
    return estimate.revision, Result(solved, graph, to_summary(estimate), [])
