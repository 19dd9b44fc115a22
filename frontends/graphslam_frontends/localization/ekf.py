"""EKF localisation, with a Gaussian for each way of matching the sightings that is still likely."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam_frontends.localization.landmark_sensor import LandmarkSensor, LandmarkView
from graphslam_frontends.localization.localizer import Localizer
from graphslam_frontends.localization.mixture import Mixture, normalized
from graphslam_frontends.localization.sensor import View
from graphslam_frontends.models.motion import covariances_after

TRACKED = 20  # hypotheses at the most, once the place is known; the rest weigh next to nothing


class Hypotheses(Localizer):
    def __init__(self, sensor: LandmarkSensor) -> None:
        super().__init__(sensor)
        self._covariances: Floats = np.empty((0, 3, 3))

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self._poses, self._covariances, np.log(self._weights))

    def _hold(self, mixture: Mixture) -> float:
        self._poses, self._covariances = mixture.means, mixture.covariances
        self._weights, total = normalized(mixture.log_weights)
        return total

    def _move(self, motion: Floats, noise: Floats) -> None:
        moved = geometry.compose(self._poses, motion)
        self._poses, self._covariances = (
            moved,
            covariances_after(self._poses, moved, self._covariances, noise),
        )

    def _correct(self, view: View) -> float:
        assert isinstance(view, LandmarkView)
        return self._hold(view.corrected(self._mixture))

    def _admit(self, places: Mixture, share: float) -> None:
        self._covariances = np.concatenate([self._covariances, places.covariances])
        self._mix(places.means, normalized(places.log_weights)[0], share)
        self._hold(self._mixture.pruned())

    def _tidy(self, modes: Ints) -> None:
        if self._trusted and len(modes) > TRACKED:
            self._hold(self._mixture.pruned(TRACKED))

    def _moments(self, chosen: Mask) -> tuple[Floats, Floats]:
        mean, scatter = super()._moments(chosen)
        weights = self._weights[chosen]
        return mean, scatter + np.einsum(
            "n,nij->ij", weights / weights.sum(), self._covariances[chosen]
        )

    def _keep(self, chosen: Mask) -> None:
        super()._keep(chosen)
        self._covariances = self._covariances[chosen]
