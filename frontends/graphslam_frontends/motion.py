"""The two planar motion models of Probabilistic Robotics, each as a density and a sampler."""

from graphslam_frontends.models.motion import OdometryModel, VelocityModel

__all__ = ["OdometryModel", "VelocityModel"]
