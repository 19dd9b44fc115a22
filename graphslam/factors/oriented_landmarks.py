"""Markers that have a pose of their own, such as AprilTags and ArUco: e = v(Z⁻¹·X⁻¹·M)."""

from graphslam.factors.poses import RELATIVE
from graphslam.model.types import POSE, VariableType, declare, declare_prior

ORIENTED_LANDMARK = VariableType("oriented_landmark", POSE.manifolds)

SIGHTING = declare(
    "oriented_landmark",
    (POSE, ORIENTED_LANDMARK),
    RELATIVE,
    measures=ORIENTED_LANDMARK,
    relative_pose=lambda measurements, information: (measurements, information),
    mounted=True,
    relative=True,
)
declare_prior(ORIENTED_LANDMARK)
