"""A solved state of a map. It only saves time: the log alone holds the data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats
from graphslam.graph import Graph
from graphslam.result import Result
from graphslam.v1.estimate_pb2 import Estimate
from graphslam.wire.estimates import to_estimate, to_summary


class Checkpoint(NamedTuple):
    revision: int
    estimate: bytes
    solution: bytes
    """The poses and then the landmarks of the decoded log, as little-endian doubles."""

    @classmethod
    def of(cls, result: Result, revision: int, sequences: Mapping[str, int]) -> "Checkpoint":
        estimate = to_estimate(result.summary, result.warnings, revision, sequences)
        values = np.append(result.poses.values, result.landmarks.values).astype("<f8")
        return cls(revision, estimate.SerializeToString(), values.tobytes())

    def restore(self, graph: Graph) -> Result:
        """`graph` is the log up to this revision. The result's `initial` means nothing."""
        values: Floats = np.frombuffer(self.solution, "<f8")
        poses, landmarks = graph.poses.values, graph.landmarks.values
        solved = graph.with_values(
            values[: poses.size].reshape(poses.shape), values[poses.size :].reshape(landmarks.shape)
        )
        estimate = Estimate.FromString(self.estimate)
        return Result(solved, solved, to_summary(estimate), list(estimate.warnings))
