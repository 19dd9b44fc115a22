"""What the service says, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ids, Ints
from graphslam.model.sensing import State
from graphslam.result import Summary, Termination
from graphslam.v1 import estimate_pb2, maps_pb2
from graphslam.wire.estimates import to_summary
from graphslam.wire.localization import to_state

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True)
class MapInfo:
    name: str
    dimension: int
    robust: bool
    lifelong: bool
    frozen: bool
    revision: int
    """Grows by one with each change to the map."""
    factor_count: int
    late_count: int
    """Poses that were stamped earlier than one that their robot had sent before."""
    sequences: dict[str, int]
    """Each robot's last stored batch."""
    estimate_revision: int
    """The revision that the estimate is of; 0 if there is none."""
    summary: Summary | None
    warnings: list[str]
    uid: str = ""
    """Tells this map from another that has had its name."""
    missing_batches: dict[str, int] = field(default_factory=dict)
    """For each robot that has any: the count of its batches that the map will never get."""

    @property
    def settled(self) -> bool:
        """Whether the estimate is a full solve of all that the map holds."""
        solved = self.summary and self.summary.termination is not Termination.INCREMENTAL
        return bool(solved) and self.estimate_revision == self.revision


@dataclass(frozen=True, eq=False)
class PoseEstimates:
    revision: int
    robots: NDArray[np.str_]
    indices: Ids
    stamps: Floats
    values: Floats
    covariances: Floats | None


@dataclass(frozen=True, eq=False)
class LandmarkEstimates:
    revision: int
    ids: Ids
    values: Floats
    covariances: Floats | None


@dataclass(frozen=True, eq=False)
class Correction:
    """A robot's newest pose, as the map has it."""

    revision: int
    index: int
    stamp: float
    map_T_robot: Floats
    covariance: Floats
    map_T_odom: Floats
    state: State | None = None
    """Set in a frozen map. Unless it is TRACKING, the pose is a guess and map_T_odom is NaN."""
    in_map_frame: bool = False
    """Whether the robot may trust it. It is false while nothing ties the robot's newest pose to the
    frame that the map reports in, as after a reboot."""

    def apply(self, odom_T_robot: Floats | Sequence[float]) -> Floats:
        """Return map_T_robot for any pose in the robot's odometry frame, however new."""
        return geometry.compose(self.map_T_odom, np.asarray(odom_T_robot, float))


@dataclass(frozen=True, eq=False)
class MapUpdate:
    revision: int
    sequences: dict[str, int]
    """Each robot's last batch that the estimate includes."""
    summary: Summary
    corrections: dict[str, Correction]
    poses: PoseEstimates
    """Those that are new or have moved, if the watch was given `since_revision`."""
    landmarks: LandmarkEstimates
    removed_poses: Sequence[tuple[str, int]] = ()
    """The (robot, index) of those that have left the map. Some may never have been listed."""
    removed_landmarks: Sequence[int] = ()
    complete: bool = False
    """Every pose and landmark is listed, so forget any others that earlier updates had."""


@dataclass(frozen=True, eq=False)
class ReducedMap:
    """A Gaussian over the step δ away from the variables' values, whose mean solves Ω·δ = ξ."""

    poses: PoseEstimates
    landmarks: LandmarkEstimates
    rows: Ints
    """For each row: its variable's place among the poses or landmarks, and its coordinate."""
    omega: "sparse.csr_array"
    xi: Floats


def to_reduced(pieces: Sequence[maps_pb2.InformationForm], revision: int, d: int) -> ReducedMap:
    from scipy import sparse

    xi, values = (_joined([getattr(p, name) for p in pieces]) for name in ("xi", "omega"))
    rows, columns, variables, coordinates = (
        _joined([getattr(p, name) for p in pieces], int)
        for name in ("rows", "columns", "variables", "coordinates")
    )
    upper = sparse.csr_array((values, (rows, columns)), shape=(len(xi),) * 2)
    return ReducedMap(
        to_poses(pieces, revision, d, False),
        to_landmarks(pieces, revision, d, False),
        np.column_stack([variables, coordinates]),
        sparse.csr_array(upper + sparse.triu(upper, 1).T),
        xi,
    )


def to_info(message: maps_pb2.Map) -> MapInfo:
    gaps = [
        f"the map lacks {count:,} batches of robot {robot!r}, which were lost or set aside"
        for robot, count in sorted(message.missing_batches.items())
    ]
    return MapInfo(
        name=message.name.removeprefix("maps/"),
        dimension=message.dimension,
        robust=message.settings.robust,
        lifelong=message.settings.lifelong,
        frozen=message.settings.frozen,
        revision=message.revision,
        factor_count=message.factor_count,
        late_count=message.late_count,
        sequences=dict(message.sequences),
        estimate_revision=message.estimate.revision,
        summary=to_summary(message.estimate) if message.HasField("estimate") else None,
        warnings=[*message.estimate.warnings, *gaps],
        uid=message.uid,
        missing_batches=dict(message.missing_batches),
    )


def to_poses(pages: Sequence[Any], revision: int, d: int, covariances: bool) -> PoseEstimates:
    size = geometry.TANGENT_SIZE[d]
    return PoseEstimates(
        revision,
        np.array(pages[0].robots[:], str)[_joined([p.poses.keys.robots for p in pages], int)],
        _joined([page.poses.keys.indices for page in pages], np.uint64),
        _joined([page.poses.stamps for page in pages]),
        _joined([page.poses.values for page in pages]).reshape(-1, geometry.POSE_SIZE[d]),
        _joined([p.covariances for p in pages]).reshape(-1, size, size) if covariances else None,
    )


def to_landmarks(
    pages: Sequence[Any], revision: int, d: int, covariances: bool
) -> LandmarkEstimates:
    return LandmarkEstimates(
        revision,
        _joined([page.landmarks.ids for page in pages], np.uint64),
        _joined([page.landmarks.values for page in pages]).reshape(-1, d),
        _joined([page.covariances for page in pages]).reshape(-1, d, d) if covariances else None,
    )


def to_correction(message: estimate_pb2.Correction, revision: int) -> Correction:
    pose = np.array(message.pose[:])
    size = geometry.TANGENT_SIZE[geometry.dimension_of(pose)]
    covariance = np.array(message.covariance[:]).reshape(size, size)
    map_T_odom = np.array(message.map_from_odom[:])
    trust = to_state(message.state), message.in_map_frame
    return Correction(revision, message.index, message.stamp, pose, covariance, map_T_odom, *trust)


def to_update(pieces: Sequence[estimate_pb2.MapUpdate], dimension: int) -> MapUpdate:
    estimate = pieces[0].estimate
    return MapUpdate(
        estimate.revision,
        dict(estimate.sequences),
        to_summary(estimate),
        {c.robot: to_correction(c, estimate.revision) for c in pieces[0].corrections},
        to_poses(pieces, estimate.revision, dimension, False),
        to_landmarks(pieces, estimate.revision, dimension, False),
        [
            (piece.robots[robot], index)
            for piece in pieces
            for robot, index in zip(
                piece.removed_poses.robots, piece.removed_poses.indices, strict=True
            )
        ],
        [landmark for piece in pieces for landmark in piece.removed_landmarks],
        pieces[0].complete,
    )


def _joined(fields: Sequence[Any], dtype: Any = float) -> Any:
    return np.concatenate([np.array(column[:], dtype) for column in fields])
