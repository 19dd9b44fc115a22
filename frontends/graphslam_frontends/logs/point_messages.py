"""The points and ranges that ROS messages hold."""

from typing import Any

import numpy as np

from graphslam.arrays import Floats

_POINT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}


def beams_of(message: Any) -> tuple[Floats, Floats]:
    """Return the ranges and angles of a LaserScan, or the first echoes of a MultiEchoLaserScan."""
    ranges = message.ranges
    if isinstance(ranges, list):
        ranges = [
            min((echo for echo in beam.echoes if echo >= message.range_min), default=np.nan)
            for beam in ranges
        ]
    with np.errstate(invalid="ignore"):
        ranges = np.array(ranges, float)
    angles = message.angle_min + message.angle_increment * np.arange(len(ranges))
    ranges[~(ranges >= message.range_min) | (ranges <= 0) | ~np.isfinite(angles)] = np.nan
    if message.range_max > 0:
        ranges[ranges >= message.range_max] = np.inf
    return ranges, np.nan_to_num(angles)


def points_of(message: Any) -> Floats:
    """Return the rows of (x, y, z) in a PointCloud2, or in Livox's CustomMsg."""
    if hasattr(message, "points"):
        return np.array([(point.x, point.y, point.z) for point in message.points]).reshape(-1, 3)
    if not message.height * message.width:
        return np.empty((0, 3))
    fields, order = {f.name: f for f in message.fields}, ">" if message.is_bigendian else "<"
    shape = message.height, message.width
    strides = message.row_step or message.width * message.point_step, message.point_step
    axes = [
        np.ndarray(shape, order + _POINT_TYPES[f.datatype], message.data, f.offset, strides)
        for f in (fields[axis] for axis in "xyz")
    ]
    with np.errstate(invalid="ignore"):
        return np.stack(axes, axis=-1).reshape(-1, 3).astype(float)
