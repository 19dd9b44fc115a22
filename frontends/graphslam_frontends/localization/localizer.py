"""What the three filters share: their interface, the search, and when a pose counts as a fix."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.model.errors import InputError
from graphslam.model.sensing import FARTHEST_M, Reading, State
from graphslam.model.validation import as_numbers
from graphslam_frontends.localization.bins import is_near, modes_of
from graphslam_frontends.localization.mixture import NEGLIGIBLE, Mixture, normalized
from graphslam_frontends.localization.sensor import Sensor, View
from graphslam_frontends.models.motion import motion_jacobians
from graphslam_frontends.models.particles import moments

# Evidence, where a new scan that fits wholly gives 1 in a search. The first gains a fix, so no one
# scan does. The second is the most that is saved up, so that a few bad scans end any fix.
SURE, SUREST = 3.0, 4.0
# The leading place's share of the belief, and the most standard deviation in metres and radians.
# The gap between the two keeps the state from flickering.
TO_GAIN, TO_KEEP = (0.999, 0.4, 0.2), (0.9, 0.5, 0.4)
# Readings from one spot repeat their errors. One counts fully after this motion, or this growth of
# σ, and for the last share if the robot stands still.
NEW_VIEW_M, NEW_VIEW_RAD, NEW_VIEW_SIGMA_M, LEAST_NOVELTY = 0.25, 0.25, 0.1, 0.05
FORGETTING = 0.2  # the share of the log-odds between rival places that fades with each new view
# A fall in the share of readings that fit by more than the first, plus the second over √count for
# chance, means that the robot was moved. Passers-by hide less than that at once.
COLLAPSE, COLLAPSE_BY_CHANCE = 0.3, 0.6


@dataclass(frozen=True, eq=False)
class Estimate:
    """Only while `state` is TRACKING is the pose a fix. Before any guess it is NaN."""

    state: State
    map_T_robot: Floats
    covariance: Floats
    """In the pose's own frame. Without a fix it spans all the places that the robot could be."""


class Localizer(ABC):
    """Follows one robot in a finished map. `create_localizer` makes one."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor, self._state = sensor, State.SEARCHING
        self._poses: Floats = np.empty((0, 3))
        self._weights: Floats = np.empty(0)
        self._mean, self._mode_covariance = np.full(3, np.nan), np.full((3, 3), np.nan)
        self._covariance, self._share = self._mode_covariance, 0.0
        self._evidence = self._usual_fit = 0.0
        self._trusted = False  # that the robot is where the belief is, so that no search is needed
        self._novelty = self._unsearched = 1.0

    @property
    def state(self) -> State:
        return self._state

    @property
    def estimate(self) -> Estimate:
        if not len(self._poses):
            return Estimate(self._state, self._mean.copy(), np.diag([math.inf] * 3))
        turn = geometry.planar_axes(self._mean)
        covariance = self._mode_covariance if self._state is State.TRACKING else self._covariance
        if not self._trusted:
            anywhere = np.diag([*[self._sensor.variance_m2] * 2, math.pi**2 / 3])
            covariance = covariance + math.exp(-self._evidence) * anywhere
        return Estimate(self._state, self._mean.copy(), turn.T @ covariance @ turn)

    def start_at(self, map_T_robot: ArrayLike, sigmas: ArrayLike = (0.3, 0.3, 0.15)) -> None:
        """Say where the robot is. That counts as a fix only once readings bear it out."""
        pose = as_numbers(map_T_robot, (1, 3), "the start pose")
        deviations = as_numbers(sigmas, (1, 3), "sigmas")[0]
        if not (deviations > 0).all():
            raise InputError(f"sigmas are {deviations.tolist()}; they must be above 0")
        self._sensor.check_start(pose[0])
        turn = geometry.planar_axes(pose[0])
        self._admit(Mixture(pose, ((turn * deviations**2) @ turn.T)[None], np.zeros(1)), 1.0)
        self._state, self._trusted, self._evidence = State.SEARCHING, True, SURE - 0.25
        self._novelty = 1.0
        self._summarize()

    def predict(self, motion: ArrayLike, covariance: ArrayLike) -> Estimate:
        """Move by old_T_new, whose covariance is in the new frame."""
        step = as_numbers(motion, (1, 3), "the motion")[0]
        noise = as_numbers(covariance, (1, 3, 3), "the motion's covariance")[0]
        if not (noise.diagonal() >= 0).all() or max(*np.abs(step), noise.max()) > FARTHEST_M:
            raise InputError("the motion or its covariance is out of range; check their units")
        self._novelty += max(
            math.hypot(step[0], step[1]) / NEW_VIEW_M,
            abs(step[2]) / NEW_VIEW_RAD,
            noise[0, 0] / NEW_VIEW_SIGMA_M**2,
        )
        if len(self._poses):
            self._mean, by_pose, by_noise = motion_jacobians(self._mean, step)
            added = by_noise @ noise @ by_noise.T
            self._mode_covariance = by_pose @ self._mode_covariance @ by_pose.T + added
            self._covariance = by_pose @ self._covariance @ by_pose.T + added
            if self._state is State.TRACKING and not self._is_sharp(*TO_KEEP):
                self._state = State.LOST
            x, y, heading = self._mode_covariance.diagonal()
            if x + y > 100 * self._sensor.variance_m2 or heading > math.tau**2:
                self._give_up()
            else:
                self._move(step, noise)
        return self.estimate

    def update(self, reading: Reading) -> Estimate:
        """Take what was sensed at the present pose."""
        self._novelty += LEAST_NOVELTY
        novelty = min(self._novelty, 1.0)
        view = self._sensor.view(reading, novelty, placed=self._trusted)
        if view is None or (self._sensor.is_dense and novelty < 1 and not self._trusted):
            return self.estimate
        searching = not self._trusted and (self._unsearched + novelty >= 1 or not len(self._poses))
        self._novelty, self._unsearched = 0.0, 0.0 if searching else self._unsearched + novelty
        held = self._correct(view) if len(self._poses) else -math.inf
        if searching and len(places := view.places):
            found = normalized(places.log_weights)[1]
            self._admit(places, math.exp(found - np.logaddexp(held, found)))
        if len(self._poses):
            before = self._mean
            modes = self._summarize()
            self._judge(view, before)
            self._tidy(self._weigh_rivals(modes, novelty))
        return self.estimate

    def _give_up(self) -> None:
        """Drop a belief that has become too vague to say anything."""
        self._keep(np.zeros(len(self._poses), bool))
        self._mean, self._trusted, self._evidence = np.full(3, np.nan), False, 0.0

    def _summarize(self) -> Ints:
        """Find the leading place, and return the place of each pose."""
        modes = modes_of(self._poses)
        masses = np.bincount(modes, self._weights)
        leading, self._share = modes == masses.argmax(), float(masses.max())
        self._mean, self._mode_covariance = self._moments(leading)
        self._mean[2] = math.remainder(self._mean[2], math.tau)
        self._covariance = self._mode_covariance
        if len(masses) > 1:
            mean, covariance = self._moments(np.ones(len(modes), bool))
            gap = mean - self._mean
            gap[2] = math.remainder(gap[2], math.tau)
            self._covariance = covariance + np.outer(gap, gap)
        return modes

    def _judge(self, view: View, before: Floats) -> None:
        tracking = self._state is State.TRACKING
        if not self._trusted and not is_near(self._mean, before):
            self._evidence = 0.0
        evidence, fit, count = view.support(self._mean, self._mode_covariance)
        fall, self._usual_fit = self._usual_fit - fit, (self._usual_fit + fit) / 2
        if tracking and count > 2 and fall > COLLAPSE + COLLAPSE_BY_CHANCE / math.sqrt(count):
            evidence = -SUREST
        self._evidence = min(max(self._evidence + evidence, 0.0), SUREST)
        if self._trusted and not self._evidence:
            self._trusted, self._novelty = False, 1.0
        if tracking and not (self._trusted and self._is_sharp(*TO_KEEP)):
            self._state = State.LOST
        elif evidence > 0 and self._evidence >= SURE and self._is_sharp(*TO_GAIN):
            self._state, self._trusted = State.TRACKING, True

    def _is_sharp(self, share: float, sigma_m: float, sigma_rad: float) -> bool:
        x, y, heading = self._mode_covariance.diagonal()
        return bool(self._share >= share and x + y < sigma_m**2 and heading < sigma_rad**2)

    def _weigh_rivals(self, modes: Ints, novelty: float) -> Ints:
        """Drop the places that are out of the running, and return those of the poses that stay.

        A map's small errors favour one of two look-alikes again and again, so odds fade.
        """
        masses = np.bincount(modes, self._weights)
        if len(masses) == 1:
            return modes
        kept = masses[modes] > (1 - TO_GAIN[0] if self._state is State.TRACKING else NEGLIGIBLE)
        self._keep(kept)
        if not self._trusted:
            self._weights *= masses[modes[kept]] ** (-FORGETTING * novelty)
        self._weights /= self._weights.sum()
        return modes[kept]

    def _moments(self, chosen: Mask) -> tuple[Floats, Floats]:
        weights = self._weights[chosen]
        return moments(self._poses[chosen], weights / weights.sum())

    def _keep(self, chosen: Mask) -> None:
        self._poses, self._weights = self._poses[chosen], self._weights[chosen]

    def _weigh(self, log_likelihoods: Floats) -> float:
        self._weights, total = normalized(np.log(self._weights) + log_likelihoods)
        self._weights = self._weights.clip(1e-200)
        return total

    def _mix(self, poses: Floats, weights: Floats, share: float) -> None:
        self._poses = np.vstack([self._poses, poses])
        self._weights = np.append((1 - share) * self._weights, share * weights)
        self._keep(self._weights > 0)

    @abstractmethod
    def _move(self, motion: Floats, noise: Floats) -> None: ...

    @abstractmethod
    def _correct(self, view: View) -> float:
        """Return the reading's log-likelihood under the belief as it was."""

    @abstractmethod
    def _admit(self, places: Mixture, share: float) -> None:
        """Give this share of the belief to new places."""

    @abstractmethod
    def _tidy(self, modes: Ints) -> None:
        """Make the belief ready for the next step."""
