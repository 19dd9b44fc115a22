"""A solved state of a map. It only saves time: the log alone holds the data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from graphslam.graph import Graph, rejected_ids, with_rejected
from graphslam.result import Result
from graphslam.v1.estimate_pb2 import Estimate
from graphslam.wire.estimates import to_estimate, to_summary


class Checkpoint(NamedTuple):
    revision: int
    estimate: bytes
    solution: bytes
    """The poses and then the landmarks of the decoded log, and the ids of rejected factors."""

    @classmethod
    def of(cls, result: Result, revision: int, sequences: Mapping[str, int]) -> "Checkpoint":
        estimate = to_estimate(result.summary, result.warnings, revision, sequences)
        values = np.append(result.poses.values, result.landmarks.values).astype("<f8")
        rejected = rejected_ids(result.graph).astype("<u8")
        return cls(revision, estimate.SerializeToString(), values.tobytes() + rejected.tobytes())

    def restore(self, graph: Graph) -> Result:
        """`graph` is the log up to this revision. The result's `initial` means nothing."""
        poses, landmarks = graph.poses.values, graph.landmarks.values
        values = np.frombuffer(self.solution, "<f8", poses.size + landmarks.size)
        solved = with_rejected(
            graph, np.frombuffer(self.solution, "<u8")[len(values) :]
        ).with_values(
            values[: poses.size].reshape(poses.shape), values[poses.size :].reshape(landmarks.shape)
        )
        estimate = Estimate.FromString(self.estimate)
        return Result(solved, solved, to_summary(estimate), list(estimate.warnings))
