"""Planes n·p + d = 0, stored as the unit normal n and then d. In 2D they are lines.

(n, d) and (−n, −d) are one plane, so a detector may report either. A step turns the normal, in 3D
towards growing azimuth and elevation, and then changes d.
"""

from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.geometry import se2
from graphslam.geometry.algebra import (
    Coordinates,
    add,
    conjugate,
    inner,
    normal_basis,
    quaternion_of,
    rotate,
    scale,
    vector_of,
)
from graphslam.model.manifolds import Manifold
from graphslam.model.types import POSE, Residual, VariableType, declare, declare_prior
from graphslam.model.validation import refuse


def _retract_line(line: Coordinates, step: Coordinates) -> tuple[Any, ...]:
    x, y = se2.rotate((0.0, 0.0, step[0]), line)
    return x, y, line[2] + step[1]


def _local_line(origin: Coordinates, line: Coordinates) -> tuple[Any, Any]:
    side = np.copysign(1.0, origin[0] * line[0] + origin[1] * line[1])
    return side * (origin[0] * line[1] - origin[1] * line[0]), side * line[2] - origin[2]


def _retract_plane(plane: Coordinates, step: Coordinates) -> tuple[Any, ...]:
    east, north = normal_basis(vector_of(plane))
    normal = add(vector_of(plane), add(scale(east, step[0]), scale(north, step[1])))
    x, y, z = scale(normal, 1 / np.sqrt(inner(normal, normal)))
    return x, y, z, plane[3] + step[2]


def _local_plane(origin: Coordinates, plane: Coordinates) -> tuple[Any, Any, Any]:
    (east, north), normal = normal_basis(vector_of(origin)), vector_of(plane)
    side = np.copysign(1.0, inner(vector_of(origin), normal))
    return side * inner(east, normal), side * inner(north, normal), side * plane[3] - origin[3]


class Planes(Manifold):
    curved = in_map = True

    def __init__(self, dimension: int) -> None:
        self.size, self.tangent_size = dimension + 1, dimension
        self.origin = np.eye(self.size)[-2]
        self.retract = _retract_line if dimension == 2 else _retract_plane
        self.local = _local_line if dimension == 2 else _local_plane

    def cleaned(self, values: Floats, name: str) -> Floats:
        length = np.linalg.norm(values[:, :-1], axis=1)
        refuse(length < 1e-12, f"{name} has a normal of no length; give the normal, and then d")
        return values / np.where(np.abs(length - 1) < 1e-15, 1, length)[:, None]

    def tangents(self, values: Floats) -> Floats:
        tangents = np.zeros((len(values), self.tangent_size, self.size))
        tangents[:, -1, -1] = 1
        if self.tangent_size == 2:
            tangents[:, 0, 0], tangents[:, 0, 1] = -values[:, 1], values[:, 0]
        else:
            tangents[:, :2, :3] = np.transpose(normal_basis(vector_of(values.T)), (2, 0, 1))
        return tangents

    def moved(self, new_T_map: Floats, values: Floats) -> Floats:
        normals = geometry.rotate(new_T_map, values[..., :-1])
        shifts = (normals * geometry.position(new_T_map)).sum(axis=-1, keepdims=True)
        return np.concatenate([normals, values[..., -1:] - shifts], axis=-1)

    def generators(self, values: Floats, centres: Floats) -> Floats:
        d, normals = self.tangent_size, values[:, :-1]
        turning = geometry.point_motion(normals)[:, :, d:]
        rates = np.zeros((len(values), self.size, d + turning.shape[2] + 1))
        rates[:, :d, d:-1], rates[:, d, :d] = turning, -normals
        rates[:, d, d:-1] = -np.einsum("ni,nij->nj", centres, turning)
        rates[:, d, -1] = values[:, d] + (normals * centres).sum(axis=1)
        return self.tangents(values) @ rates


def _line_seen(pose: Floats, line: Floats, z: Floats) -> tuple[float, float]:
    x, y = se2.rotate((0.0, 0.0, -pose[2]), line)
    return _local_line(z, (x, y, line[2] + line[0] * pose[0] + line[1] * pose[1]))


def _plane_seen(pose: Floats, plane: Floats, z: Floats) -> tuple[float, float, float]:
    x, y, up = rotate(conjugate(quaternion_of(pose)), vector_of(plane))
    return _local_plane(z, (x, y, up, plane[3] + inner(vector_of(plane), vector_of(pose))))


PLANE = VariableType("plane", {d: Planes(d) for d in (2, 3)})

SIGHTING = declare(
    "plane",
    (POSE, PLANE),
    {2: Residual(_line_seen, 3, 2), 3: Residual(_plane_seen, 4, 3)},
    measures=PLANE,
    mounted=True,
    relative=True,
)
declare_prior(PLANE)
