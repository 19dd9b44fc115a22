"""A solved state of a map. It only saves time: the log alone holds the data."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from graphslam.formats import slam
from graphslam.result import Result
from graphslam.wire.estimates import to_estimate


class Checkpoint(NamedTuple):
    revision: int
    estimate: bytes
    solution: bytes
    """A .slam file, with the poses under the ids that the log's decoder gives them."""

    @classmethod
    def of(cls, result: Result, revision: int, sequences: Mapping[str, int]) -> "Checkpoint":
        estimate = to_estimate(result.summary, result.warnings, revision, sequences)
        slam.dump(result, solution := io.BytesIO())
        return cls(revision, estimate.SerializeToString(), solution.getvalue())

    def restore(self) -> Result:
        result = slam.load(io.BytesIO(self.solution), Path("the checkpoint")).result
        assert result
        return result
