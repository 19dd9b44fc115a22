"""The readable way to add factors: one method for each kind."""

from abc import ABC, abstractmethod
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from graphslam.arrays import Ids
from graphslam.factors.kinds import Kind
from graphslam.geometry import identity
from graphslam.model.errors import GraphError
from graphslam.model.losses import SQUARED, Loss
from graphslam.model.tables import Factors, Identity, Trust
from graphslam.model.validation import as_column, as_ids, information_from_sigmas


class FactorOptions(TypedDict, total=False):
    """Keywords of every `add_…` method. Give exactly one of `sigmas` and `information`."""

    sigmas: ArrayLike
    """Standard deviations, ordered like the residual."""
    information: ArrayLike
    """The inverse covariance of the residual."""
    mounting: ArrayLike
    """robot_T_sensor, for sightings and priors."""
    loss: Loss | None
    signatures: ArrayLike
    """For sightings: a number that tells landmarks apart, such as a trunk's diameter."""
    ids: ArrayLike
    """Ids for the factors. By default they count up in the order of adding."""


class FactorBuilder(ABC):
    """Each method takes one factor, or arrays with a row for each, and returns the factors' ids."""

    dimension: int
    _next_factor_id: int

    @abstractmethod
    def add_table(self, factors: Factors) -> None: ...

    def add_odometry(
        self, start: ArrayLike, end: ArrayLike, motion: ArrayLike, **options: Unpack[FactorOptions]
    ) -> Ids:
        """The robot's own measure of start_T_end, from one pose to its next."""
        return self.add_factors(Kind.ODOMETRY, start, end, motion, **options)

    def add_relative_pose(
        self, a: ArrayLike, b: ArrayLike, a_T_b: ArrayLike, **options: Unpack[FactorOptions]
    ) -> Ids:
        """A scan match or loop closure between any two poses."""
        return self.add_factors(Kind.RELATIVE_POSE, a, b, a_T_b, **options)

    def add_range_bearing(
        self,
        pose: ArrayLike,
        landmark: ArrayLike | None,
        range_bearing: ArrayLike,
        **options: Unpack[FactorOptions],
    ) -> Ids:
        """A sighting as (range, bearing), or in 3D (range, azimuth, elevation)."""
        return self.add_factors(Kind.RANGE_BEARING, pose, landmark, range_bearing, **options)

    def add_range(
        self,
        pose: ArrayLike,
        landmark: ArrayLike,
        range_m: ArrayLike,
        **options: Unpack[FactorOptions],
    ) -> Ids:
        """The distance to a landmark."""
        return self.add_factors(Kind.RANGE, pose, landmark, range_m, **options)

    def add_bearing(
        self,
        pose: ArrayLike,
        landmark: ArrayLike,
        bearing_rad: ArrayLike,
        **options: Unpack[FactorOptions],
    ) -> Ids:
        """The direction to a landmark: one angle, or in 3D (azimuth, elevation)."""
        return self.add_factors(Kind.BEARING, pose, landmark, bearing_rad, **options)

    def add_point(
        self,
        pose: ArrayLike,
        landmark: ArrayLike | None,
        point: ArrayLike,
        **options: Unpack[FactorOptions],
    ) -> Ids:
        """A landmark's coordinates in the robot's frame, or with a mounting in the sensor's."""
        return self.add_factors(Kind.POINT, pose, landmark, point, **options)

    def add_pose_prior(
        self, pose: ArrayLike, map_T_robot: ArrayLike, **options: Unpack[FactorOptions]
    ) -> Ids:
        """A pose in the map."""
        return self.add_factors(Kind.POSE_PRIOR, pose, None, map_T_robot, **options)

    def add_position_prior(
        self, pose: ArrayLike, position: ArrayLike, **options: Unpack[FactorOptions]
    ) -> Ids:
        """A position in the map, such as a GPS fix. The mounting places the antenna."""
        return self.add_factors(Kind.POSITION_PRIOR, pose, None, position, **options)

    def add_factors(
        self,
        kind: Kind,
        pose: ArrayLike,
        other: ArrayLike | None,
        measurement: ArrayLike,
        **options: Unpack[FactorOptions],
    ) -> Ids:
        """Add factors of any kind. `other` is the second pose, the landmark, or None for priors.

        A point or a range with a bearing may have None too: `optimize` then finds its landmark.
        """
        _check_options(kind, options)
        ends = [as_ids(pose, "pose").reshape(-1)]
        unknown = other is None and kind.is_sighting
        other = 0 if unknown else other
        if other is not None:
            ends.append(as_ids(other, "pose" if kind.links_poses else "landmark").reshape(-1))
        try:
            alike = len(ends[0]) == len(ends[-1])
            variables = np.array(ends if alike else np.broadcast_arrays(*ends)).T
        except ValueError:
            counts = " and ".join(str(len(end)) for end in ends)
            raise GraphError(f"{kind} got {counts} ids; pass as many of each, or one") from None
        count, size = len(variables), kind.residual_size(self.dimension)

        if "ids" in options:
            ids = as_ids(options["ids"], "factor").reshape(-1)
        elif self._next_factor_id + count > 2**64:
            raise GraphError("the factor ids are used up to 2^64-1; pass free ones as `ids`")
        else:
            ids = np.arange(self._next_factor_id, self._next_factor_id + count, dtype=np.uint64)
        if "sigmas" in options:
            information = information_from_sigmas(options["sigmas"], count, size)
        else:
            information = as_column(options["information"], (count, size, size), "information")
        mounting = options.get("mounting", identity(self.dimension))
        loss = options.get("loss")
        shape = (count, kind.measurement_size(self.dimension))
        self.add_table(
            Factors(
                kind=kind,
                ids=ids,
                variables=variables,
                measurements=as_column(measurement, shape, f"{kind} measurement"),
                information=information,
                mountings=np.array(mounting),
                losses=np.array(loss.code if loss else SQUARED),
                loss_scales=np.array(loss.scale if loss else 1.0),
                trust=np.array(Trust.DEFAULT),
                identities=np.array(Identity.UNKNOWN if unknown else Identity.GIVEN),
                signatures=np.asarray(options.get("signatures", np.nan)),
            )
        )
        return ids


def _check_options(kind: Kind, options: FactorOptions) -> None:
    known = FactorOptions.__annotations__
    if unknown := options.keys() - known.keys():
        raise TypeError(f"unknown keyword {min(unknown)!r}; choose from {', '.join(known)}")
    if ("sigmas" in options) == ("information" in options):
        raise GraphError(f"{kind} needs its noise: pass either sigmas=… or information=…")
    if kind.links_poses and "mounting" in options:
        raise GraphError(f"{kind} takes no mounting; express the motion in the robot's frame")
    if not isinstance(options.get("loss"), Loss | None):
        raise GraphError("loss must be graphslam.Huber(), graphslam.Cauchy() or None")
