"""EKF localisation, with a Gaussian for each way of matching the sightings that is still likely."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam_frontends.filters.base import spread_after
from graphslam_frontends.localization.landmark_sensor import LandmarkSensor, LandmarkView
from graphslam_frontends.localization.localizer import Localizer
from graphslam_frontends.localization.mixture import Mixture, normalized
from graphslam_frontends.localization.sensor import View

TRACKED = 20  # hypotheses at the most, while the robot's place is known


class Hypotheses(Localizer):
    def __init__(self, sensor: LandmarkSensor) -> None:
        super().__init__(sensor)
        self._spreads: Floats = np.empty((0, 3, 3))

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self._poses, self._spreads, np.log(self._weights))

    def _hold(self, mixture: Mixture) -> float:
        self._poses, self._spreads = mixture.means, mixture.covariances
        self._weights, total = normalized(mixture.log_weights)
        return total

    def _move(self, motion: Floats, noise: Floats) -> None:
        moved = geometry.compose(self._poses, motion)
        self._poses, self._spreads = moved, spread_after(self._poses, moved, self._spreads, noise)

    def _correct(self, view: View) -> float:
        assert isinstance(view, LandmarkView)
        return self._hold(view.corrected(self._mixture))

    def _admit(self, places: Mixture, share: float) -> None:
        self._spreads = np.concatenate([self._spreads, places.covariances])
        self._mix(places.means, normalized(places.log_weights)[0], share)
        self._hold(self._mixture.pruned())

    def _tidy(self, modes: Ints) -> None:
        if self._trusted and len(modes) > TRACKED:
            self._hold(self._mixture.pruned(TRACKED))

    def _moments(self, chosen: Mask) -> tuple[Floats, Floats]:
        mean, scatter = super()._moments(chosen)
        weights = self._weights[chosen]
        return mean, scatter + np.einsum(
            "n,nij->ij", weights / weights.sum(), self._spreads[chosen]
        )

    def _keep(self, chosen: Mask) -> None:
        super()._keep(chosen)
        self._spreads = self._spreads[chosen]
