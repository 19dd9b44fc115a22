"""The motion that odometry predicts, and how far the run so far shows that it can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.scans.sweep import Sweep

# The noise of one step before anything is learnt, which is that of poor wheel odometry. The
# constant parts stand for the error in the time at which odometry was read.
JITTER_M, JITTER_RAD = 0.01, 0.02
M_PER_M, M_PER_RAD, RAD_PER_M, RAD_PER_RAD = 0.1, 0.05, 0.1, 0.2
# Learning multiplies the other parts by a factor within these bounds. Errors are partly
# systematic, and add up faster than single steps show, so the lower bound is well above zero.
LEAST_FACTOR, MOST_FACTOR = 0.3, 2.0
TAIL_SIGMAS, TAIL_SHARE = 1.65, 0.1  # the factor settles where 10% of errors exceed that: normal
LEARNING_RATE = 0.4  # of the factor's logarithm, for a full step; 30 good ones reach the bound
FULL_STEP = 0.5  # metres plus radians; shorter steps teach less
LEAST_GAIN = 0.3  # a scan that had less say than this in a match cannot judge odometry
SLIP_SHARE = 0.25  # of a step; a larger error is a slip, and no error of scale
SCALE_PRIOR_M, SCALE_MEMORY_M = 5.0, 50.0  # of travel: the weight of "no error", and of the past

# A longer step than these allow is a reset of the odometry's frame.
JUMP_M, FASTEST_MPS = 1.5, 10.0  # beyond any indoor robot
JUMP_STEPS = 4.0  # times the longest recent step, for thinned logs whose stamps say nothing
STEP_DECAY = 0.95  # of that longest step, at each scan; it starts at 1 m
FARTHEST_STEP_M = 1e3  # whatever the stamps say


@dataclass(frozen=True, eq=False)
class Prediction:
    """The robot's motion since the last scan."""

    motion: Floats
    sigma_m: float
    sigma_rad: float

    @property
    def covariance(self) -> Floats:
        return np.diag([self.sigma_m**2, self.sigma_m**2, self.sigma_rad**2])

    def mahalanobis2(self, motion: Floats) -> float:
        x, y, turn = (motion - self.motion).tolist()
        turn = math.remainder(turn, math.tau)
        return float((x * x + y * y) / self.sigma_m**2 + (turn / self.sigma_rad) ** 2)

    def agrees(self, motion: Floats) -> bool:
        x, y, turn = (motion - self.motion).tolist()
        step = math.hypot(*self.motion.tolist())
        return math.hypot(x, y, math.remainder(turn, math.tau)) < SLIP_SHARE * step + JITTER_M


class OdometryCalibration:
    """Reads each scan's odometry, and learns its scale and its noise from the matches."""

    def __init__(self) -> None:
        self.scale = 1.0
        """True metres for each that odometry reports."""
        self._factors = [1.0, 1.0]  # on the noise of position and of heading
        self._scale_weight_m, self._longest_step_m = SCALE_PRIOR_M, 1.0
        self._last: Floats | None = None
        self._has_moved = False  # odometry that never has is not connected

    def predict(self, scan: Sweep, waited_s: float) -> Prediction | None:
        last, self._last = self._last, scan.odometry
        if last is None or scan.odometry is None:
            return None
        motion = geometry.between(last, scan.odometry)
        self._has_moved = self._has_moved or bool((last != scan.odometry).any())
        travel_m, turn_rad = math.hypot(motion[0], motion[1]), abs(motion[2])
        longest_m = JUMP_M + max(FASTEST_MPS * waited_s, JUMP_STEPS * self._longest_step_m)
        if not (self._has_moved and travel_m < min(longest_m, FARTHEST_STEP_M)):
            return None
        if travel_m:
            self._longest_step_m = max(STEP_DECAY * self._longest_step_m, travel_m)
        motion[:2] *= self.scale
        return Prediction(
            motion,
            JITTER_M + self._factors[0] * (M_PER_M * travel_m + M_PER_RAD * turn_rad),
            JITTER_RAD + self._factors[1] * (RAD_PER_M * travel_m + RAD_PER_RAD * turn_rad),
        )

    def learn(self, predicted: Prediction, matched: Floats, before: Floats, after: Floats) -> None:
        """Take in a match, with the pose's covariance before and after it, on the robot's axes.

        The correction that a match makes has the covariance `before - after`.
        """
        x, y, turn = predicted.motion.tolist()
        travel_m = math.hypot(x, y)
        rate = LEARNING_RATE * min((travel_m + abs(turn)) / FULL_STEP, 1.0)
        if not travel_m:
            return
        correction = geometry.between(predicted.motion, matched)
        along = math.atan2(y, x) - turn
        for k, axis in enumerate(np.array([[math.cos(along), math.sin(along), 0], [0, 0, 1]])):
            prior, error = axis @ before @ axis, float(axis @ correction)
            gain = 1 - axis @ after @ axis / prior
            if gain < LEAST_GAIN:
                continue
            beyond = error**2 > TAIL_SIGMAS**2 * gain * prior
            factor = self._factors[k] * math.exp(rate * (beyond - TAIL_SHARE))
            self._factors[k] = min(max(factor, LEAST_FACTOR), MOST_FACTOR)
            if k == 0 and abs(error) < SLIP_SHARE * travel_m:
                self._scale_weight_m = min(self._scale_weight_m + gain * travel_m, SCALE_MEMORY_M)
                self.scale *= math.exp(error / self._scale_weight_m)
