"""Sonar and infrared readings, from a bag's `sensor_msgs/Range` messages."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.model.errors import FormatError, InputError
from graphslam_frontends.logs.choices import Choices, choose
from graphslam_frontends.logs.frames import Trajectory, frame_of, stamp_of
from graphslam_frontends.logs.signatures import is_bag

STEEPEST = 0.5  # the sine of a sensor's tilt (30°) beyond which it watches the floor or the ceiling


@dataclass(frozen=True, eq=False)
class RangeReadings:
    """The readings of one kind of wide-beam sensor, at known poses."""

    map_T_sensor: Floats
    """Rows of (x, y, θ). The cone's axis is the sensor's x."""
    ranges_m: Floats
    """Infinity, or anything from the maximum on, means that nothing returned."""
    field_of_view_rad: float
    max_range_m: float

    def __post_init__(self) -> None:
        count = np.size(self.ranges_m)
        if not count or np.shape(self.map_T_sensor) != (count, 3):
            raise InputError("give one or more ranges, and a row of (x, y, θ) for each")
        if not (np.isfinite(self.map_T_sensor).all() and np.greater(self.ranges_m, 0).all()):
            raise InputError("each pose must be finite and each range above 0; drop the others")
        if not (0 <= self.field_of_view_rad <= math.pi and 0 < self.max_range_m < math.inf):
            raise InputError(
                f"the field of view is {self.field_of_view_rad:g} and the maximum range "
                f"{self.max_range_m:g}; give radians up to π, and metres above 0"
            )


def read_ranges(
    parts: Sequence[Path],
    choices: Choices,
    path: Floats | None,
    warn: Callable[[str], None],
) -> list[RangeReadings]:
    """Return the readings of each kind of sensor, along `path` or else along the odometry.

    A row of the path is a stamp and a spatial pose.
    """
    from graphslam_frontends.logs.bag_files import BagFiles  # rosbags takes long to import
    from graphslam_frontends.logs.bag_motion import BagMotion

    for part in parts:
        if not is_bag(part):
            fault = "this is no ROS bag" if part.exists() else "No such file or directory"
            raise FormatError(f"{part}: {fault}; pass a bag with sensor_msgs/Range messages")
    files, name = BagFiles(list(parts)), str(parts[0])
    if not (topics := sorted(topic for topic, kind in files.types.items() if kind == "Range")):
        listed = ", ".join(f"{topic} ({kind})" for topic, kind in sorted(files.types.items()))
        raise FormatError(
            f"{name}: it has no Range topic, only: {listed}; record the sonar as well"
        )
    if choices.topic:
        topics = [str(choose(topics, choices.topic, [], name, "--topic"))]
    elif choices.robot_T_sensor is not None and len(topics) > 1:
        raise InputError(
            f"--mounting is for one sensor; add --topic with one of {', '.join(topics)}"
        )
    frame = next((frame_of(message) for *_, message in files.messages(topics)), "")
    motion = BagMotion(files, choices, topics[0], frame, name=name, dimension=2, warn=warn)
    if path is None and not motion.has_odometry:
        raise FormatError(f"{name}: it has no odometry; pass the robot's path as --path")
    track = Trajectory(path)

    kinds, skipped = defaultdict(list), Counter[str]()
    for topic, recorded_s, message in files.messages(topics):
        stamp_s, frame = stamp_of(message) or recorded_s, frame_of(message)
        if path is None:
            robot = motion.odom_T_robot(stamp_s)
        else:
            robot = track.at(stamp_s) if track.covers(stamp_s) else None
        if robot is None:
            skipped["have no pose at their time; check that one clock stamps both"] += 1
        elif not motion.has_mounting(frame):
            skipped[f"are in the frame {frame!r}, which has no transform; pass --mounting"] += 1
        elif not (0 <= message.field_of_view <= math.pi and 0 < message.max_range < math.inf):
            skipped[
                f"of {topic} lack a field_of_view in radians or a max_range; mend its driver"
            ] += 1
        elif message.min_range >= message.max_range:
            skipped[f"of {topic} say only whether something is near, and not how far"] += 1
        elif not message.range >= max(message.min_range, 1e-3):
            skipped[f"of {topic} are below its min_range, or not a number"] += 1
        else:
            pose = geometry.compose(robot, motion.robot_T_sensor(frame, stamp_s))
            x, y, z = geometry.rotation_matrix(pose)[:, 0]
            if abs(z) > STEEPEST:
                skipped[f"of {topic} point at the floor or the ceiling"] += 1
                continue
            kind = (
                message.radiation_type,
                round(message.field_of_view, 2),
                round(message.max_range, 2),
            )
            level_m = (
                message.range * math.hypot(x, y) if message.range < message.max_range else math.inf
            )
            kinds[kind].append((pose[0], pose[1], math.atan2(y, x), level_m))
    notes = [
        *files.warnings,
        *(f"{name}: {n:,} readings {why}" for why, n in skipped.most_common()),
    ]
    if not kinds:
        raise FormatError(". ".join([*notes, f"No reading of {name} can be used"]))
    for note in dict.fromkeys(notes):
        warn(note)
    tables = {kind: np.array(rows) for kind, rows in kinds.items()}
    return [RangeReadings(rows[:, :3], rows[:, 3], *kind[1:]) for kind, rows in tables.items()]
