"""An estimate's variables as named arrays, in the form in which they are stored."""

import io
from typing import Any

import numpy as np

from graphslam.result import Result


def pack(result: Result) -> bytes:
    poses, landmarks, buffer = result.poses, result.landmarks, io.BytesIO()
    np.savez(
        buffer,
        robot_names=np.array(result.graph.robots),
        robots=poses.robots,
        indices=poses.indices,
        stamps=poses.stamps,
        poses=poses.values,
        fixed_poses=poses.fixed,
        initial_poses=result.initial.poses.values,
        landmark_ids=landmarks.ids,
        landmarks=landmarks.values,
        fixed_landmarks=landmarks.fixed,
        initial_landmarks=result.initial.landmarks.values,
    )
    return buffer.getvalue()


def unpack(data: bytes) -> dict[str, Any]:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)
