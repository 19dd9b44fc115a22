"""The kinds of factor and the shapes of their columns."""

from enum import StrEnum

from graphslam.geometry import POSE_SIZE, TANGENT_SIZE


class Kind(StrEnum):
    """What a factor measures. docs/conventions.md gives each residual."""

    ODOMETRY = "odometry"
    RELATIVE_POSE = "relative_pose"
    RANGE_BEARING = "range_bearing"
    RANGE = "range"
    BEARING = "bearing"
    POINT = "point"
    POSE_PRIOR = "pose_prior"
    POSITION_PRIOR = "position_prior"

    @property
    def links_poses(self) -> bool:
        """Its variables are (pose, pose). Only these kinds have no sensor mounting."""
        return self in ("odometry", "relative_pose")

    @property
    def is_prior(self) -> bool:
        """Its one variable is a pose."""
        return self in ("pose_prior", "position_prior")

    @property
    def is_sighting(self) -> bool:
        """Its variables are (pose, landmark)."""
        return not (self.links_poses or self.is_prior)

    @property
    def places_landmark(self) -> bool:
        """One such sighting says where its landmark is."""
        return self in ("range_bearing", "point")

    @property
    def measures_pose(self) -> bool:
        return self.links_poses or self is Kind.POSE_PRIOR

    def measurement_size(self, dimension: int) -> int:
        return POSE_SIZE[dimension] if self.measures_pose else self.residual_size(dimension)

    def residual_size(self, dimension: int) -> int:
        if self.measures_pose:
            return TANGENT_SIZE[dimension]
        return {Kind.RANGE: 1, Kind.BEARING: dimension - 1}.get(self, dimension)
