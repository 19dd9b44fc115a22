"""The stretches of a drive in which the map may be wrong, as warnings."""

from collections import defaultdict
from enum import Enum

import numpy as np

from graphslam.arrays import Floats
from graphslam.doubts import Cause, Doubt
from graphslam_frontends.logs.readings import first_few

LEAST_POINTS = 50  # in a cloud; fewer give no planes
FARTHEST_M = 1e4  # no lidar sees so far, so such a point is damaged or in a map's frame
TOO_FEW = f"fewer than {LEAST_POINTS} points within {FARTHEST_M / 1000:g} km of the sensor"
LONGEST_PAUSE = 5  # sound clouds between two doubtful ones, which still make one stretch
LISTED = 8  # stretches in a warning, which then still fits a few lines
_BRIDGED = "there the path follows odometry, or else goes on at its last speed"


class CloudFault(Enum):
    """What the clouds do, and what follows from it."""

    SPARSE = f"have {TOO_FEW}", _BRIDGED
    UNMATCHED = "fit none of those before them", _BRIDGED
    DEGENERATE = "leave some of the motion open, as a bare corridor or field does", _BRIDGED
    WEAK = "fit those before them poorly", "the path may have slipped there"
    CONTRADICTS_ODOMETRY = (
        "contradict the odometry",
        "the path follows the clouds; if that is most of them, check the mounting and the clocks",
    )


_CAUSES = {
    CloudFault.DEGENERATE: Cause.UNOBSERVED,
    CloudFault.WEAK: Cause.AMBIGUOUS,
    CloudFault.CONTRADICTS_ODOMETRY: Cause.DISAGREEMENT,
}


class CloudDoubts:
    def __init__(self) -> None:
        self.stamps_s: list[float] = []
        self.key_frames: list[int] = []  # for each cloud, the last one before it
        self.clouds: dict[CloudFault, list[int]] = defaultdict(list)

    def note(self, fault: CloudFault) -> None:
        """Record a fault of the newest cloud."""
        self.clouds[fault].append(len(self.stamps_s) - 1)

    def warnings(self) -> list[str]:
        return [
            f"{len(numbers):,} of {len(self.stamps_s):,} clouds {fault.value[0]}, at time "
            f"{first_few(self._times(numbers), LISTED)}; {fault.value[1]}"
            for fault in CloudFault
            if (numbers := self.clouds[fault])
        ]

    def doubts(self, poses: Floats) -> list[Doubt]:
        """Return the stretches in the order of the drive, given the key frames' poses."""
        doubts = []
        for fault, numbers in self.clouds.items():
            for first, last in _stretches(numbers):
                start, end = self.key_frames[first], min(self.key_frames[last] + 1, len(poses) - 1)
                path = poses[start : end + 1, :3]
                doubt = Doubt(
                    _CAUSES.get(fault, Cause.LOST),
                    first_scan=first,
                    last_scan=last,
                    start_s=self.stamps_s[first] - self.stamps_s[0],
                    end_s=self.stamps_s[last] - self.stamps_s[0],
                    first_pose=start,
                    last_pose=end,
                    start_xy_m=tuple(path[0, :2].tolist()),
                    end_xy_m=tuple(path[-1, :2].tolist()),
                    length_m=float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum()),
                )
                doubts.append(doubt)
        return sorted(doubts, key=lambda doubt: doubt.first_scan)

    def _times(self, numbers: list[int]) -> list[str]:
        ends = (dict.fromkeys(run) for run in _stretches(numbers))
        return [" to ".join(f"{self.stamps_s[k]:.3f}" for k in run) for run in ends]


def _stretches(numbers: list[int]) -> list[list[int]]:
    """Return the first and the last number of each."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number - runs[-1][1] <= LONGEST_PAUSE + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return runs
