"""The stretches of a drive in which the map may be wrong, as warnings."""

from collections import defaultdict
from enum import Enum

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


class CloudDoubts:
    def __init__(self) -> None:
        self.stamps_s: list[float] = []
        self.clouds: dict[CloudFault, list[int]] = defaultdict(list)

    def note(self, fault: CloudFault) -> None:
        """Record a fault of the newest cloud."""
        self.clouds[fault].append(len(self.stamps_s) - 1)

    def warnings(self) -> list[str]:
        return [
            f"{len(numbers):,} of {len(self.stamps_s):,} clouds {fault.value[0]}, at time "
            f"{first_few(self._stretches(numbers), LISTED)}; {fault.value[1]}"
            for fault in CloudFault
            if (numbers := self.clouds[fault])
        ]

    def _stretches(self, numbers: list[int]) -> list[str]:
        runs: list[list[int]] = []
        for number in numbers:
            if runs and number - runs[-1][1] <= LONGEST_PAUSE + 1:
                runs[-1][1] = number
            else:
                runs.append([number, number])
        return [" to ".join(f"{self.stamps_s[k]:.3f}" for k in dict.fromkeys(run)) for run in runs]
