"""ROS 1 and ROS 2 bags as recordings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.model.errors import FormatError
from graphslam_frontends.logs.bag_files import BagFiles
from graphslam_frontends.logs.choices import NO_ODOMETRY, Choices, choose, level_beams
from graphslam_frontends.logs.frames import Frames, Trajectory, follow, frame_of, stamp_of
from graphslam_frontends.logs.readings import Cloud, Recording, Scan

ROBOT_FRAMES = ["base_link", "base_footprint"]
_POINT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}


class Bag(Recording):
    """Odometry and frames are read first, and then each scan or cloud as it is asked for."""

    def __init__(self, paths: list[Path], choices: Choices) -> None:
        super().__init__(str(paths[0]), 2)
        self._files, self._choices = BagFiles(paths), choices
        self._topic = self._choose_topic()
        self.dimension = 2 if self._files.types[self._topic] == "LaserScan" else 3
        self._frames, self._odometry, self._robot_frame = Frames(), Trajectory(), ""
        self._routes: dict[str, list[tuple[Trajectory, bool]]] = {}
        self._read_motion()

    def __iter__(self) -> Iterator[Scan | Cloud]:
        count = with_odometry = 0
        for count, (_, recorded_s, message) in enumerate(self._files.messages([self._topic]), 1):
            self.progress = count / self._files.counts[self._topic]
            stamp_s = stamp_of(message) or recorded_s
            mounting = self._mounting(frame_of(message), stamp_s)
            if self.dimension == 3:
                yield Cloud(stamp_s, geometry.transform(mounting, self._points(message)))
            else:
                scan = self._scan(message, stamp_s, mounting)
                with_odometry += scan.odometry is not None
                yield scan
        for warning in self._files.warnings:
            self._warn(warning)
        if not count:
            raise FormatError(
                f"{self.name}: no message of {self._topic} can be read; copy it again"
            )
        if self.dimension == 2 and len(self._odometry.rows) and with_odometry < count / 2:
            self._warn(
                f"{self.name}: odometry covers only {with_odometry:,} of {count:,} scans; "
                "check that both are stamped by one clock"
            )

    def _of_type(self, *types: str) -> list[str]:
        return [topic for topic, kind in self._files.types.items() if kind in types]

    def _choose_topic(self) -> str:
        wanted, fitting = self._choices.topic, self._of_type("LaserScan", "PointCloud2")
        fitting = fitting if wanted else self._of_type("LaserScan") or fitting
        if not fitting:
            listed = ", ".join(f"{t} ({kind})" for t, kind in sorted(self._files.types.items()))
            raise FormatError(
                f"{self.name}: it has no LaserScan or PointCloud2 topic, only: {listed or 'none'}; "
                "record the laser as well"
            )
        return str(choose(fitting, wanted, ["scan"], self.name, "--topic"))

    def _read_motion(self) -> None:
        wanted, topic = self._choices.odometry_topic, None
        use_odometry = wanted != NO_ODOMETRY and self.dimension == 2
        if use_odometry:
            topic = choose(
                self._of_type("Odometry"), wanted, ["odom"], self.name, "--odometry-topic"
            )
        topics = [*self._of_type("TFMessage", "tfMessage"), *filter(None, [topic])]
        for source, recorded_s, message in self._files.messages(topics):
            if source == topic:
                pose, stamp_s = message.pose.pose, stamp_of(message) or recorded_s
                self._odometry.add(stamp_s, pose.position, pose.orientation)
                self._robot_frame = message.child_frame_id.lstrip("/")
            else:
                self._frames.add(message, static=source.endswith("static"))
        if use_odometry and not topic:
            for (parent, child), link in self._frames.links.items():
                if "odom" in parent.rpartition("/")[2] and self._robot_frame != ROBOT_FRAMES[0]:
                    self._odometry, self._robot_frame = link, child

    def _mounting(self, frame: str, stamp_s: float) -> Floats:
        if self._choices.robot_T_sensor is not None:
            return self._choices.robot_T_sensor
        if frame not in self._routes:
            starts = [self._robot_frame] if self._robot_frame else ROBOT_FRAMES
            routes = [self._frames.route(start, frame) for start in starts]
            route = next((route for route in routes if route is not None), None)
            if route is None and len(self._odometry.rows):
                self._warn(
                    f"{self.name}: no transform leads from {starts[0]} to {frame}, so the laser is "
                    "taken to be at the robot's centre, facing forward; else pass --mounting"
                )
            self._routes[frame] = route or []
        return follow(self._routes[frame], stamp_s)

    def _scan(self, message: Any, stamp_s: float, mounting: Floats) -> Scan:
        with np.errstate(invalid="ignore"):
            ranges = np.array(message.ranges, float)
        angles = message.angle_min + message.angle_increment * np.arange(len(ranges))
        ranges[~(ranges >= message.range_min) | (ranges <= 0) | ~np.isfinite(angles)] = np.nan
        if message.range_max > 0:
            ranges[ranges >= message.range_max] = np.inf
        odometry = None
        if len(self._odometry.rows) and self._odometry.covers(stamp_s):
            pose = self._odometry.at(stamp_s)
            odometry = geometry.from_matrix(geometry.rotation_matrix(pose)[:2, :2], pose[:2])
        sweep_s = message.time_increment * (len(ranges) - 1)
        beams = level_beams(ranges, np.nan_to_num(angles), mounting)
        return Scan(stamp_s, *beams, mounting[:2], odometry, sweep_s if abs(sweep_s) < 1 else 0.0)

    def _points(self, message: Any) -> Floats:
        fields, order = {f.name: f for f in message.fields}, ">" if message.is_bigendian else "<"
        shape = message.height, message.width
        strides = message.row_step or message.width * message.point_step, message.point_step
        if not message.height * message.width:
            return np.empty((0, 3))
        try:
            axes = [
                np.ndarray(shape, order + _POINT_TYPES[f.datatype], message.data, f.offset, strides)
                for f in (fields[axis] for axis in "xyz")
            ]
        except (KeyError, TypeError, ValueError):
            raise FormatError(
                f"{self.name}: a cloud of {self._topic} lacks the fields x, y and z, or the bytes "
                "that it states; choose another --topic"
            ) from None
        points = np.stack(axes, axis=-1).reshape(-1, 3).astype(float)
        return points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
