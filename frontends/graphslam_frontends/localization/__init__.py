"""Localisation in a finished map. See docs/localization.md."""

from graphslam.model.sensing import Beams, Sightings, State
from graphslam_frontends.localization.choosing import create_localizer
from graphslam_frontends.localization.learning import fit_beam_model
from graphslam_frontends.localization.localizer import Estimate, Localizer
from graphslam_frontends.localization.maps import LandmarkMap, read_map
from graphslam_frontends.models.beam import BeamModel

__all__ = [
    "BeamModel",
    "Beams",
    "Estimate",
    "LandmarkMap",
    "Localizer",
    "Sightings",
    "State",
    "create_localizer",
    "fit_beam_model",
    "read_map",
]
