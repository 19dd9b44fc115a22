"""Sim(3) between the key frames of a monocular camera, whose scale drifts.

A key frame is a pose, and a scale s with the same id: its point p is s·R·p + t in the map.
The residual is v of the rigid part of Z⁻¹·Sa⁻¹·Sb, and then the logarithm of its scale.
"""

from typing import Any

import numpy as np

from graphslam.arrays import Floats
from graphslam.geometry import se3
from graphslam.model.manifolds import Manifold
from graphslam.model.types import POSE, Residual, VariableType, declare, declare_prior
from graphslam.model.validation import refuse, unit_poses


def _positive(scales: Floats, name: str) -> None:
    refuse(scales <= 0, f"{name} has the scale {{}}; a scale is a ratio above 0", scales)


class Scales(Manifold):
    """Positive numbers. A step is one of their logarithm."""

    curved = in_map = is_scale = True

    def __init__(self) -> None:
        self.size = self.tangent_size = 1
        self.origin = np.ones(1)
        self.retract = lambda value, step: (value[0] * np.exp(step[0]),)
        self.local = lambda origin, value: (np.log(value[0] / origin[0]),)

    def cleaned(self, values: Floats, name: str) -> Floats:
        _positive(values[:, 0], name)
        return values

    def tangents(self, values: Floats) -> Floats:
        return values[:, None]

    def generators(self, values: Floats, centres: Floats) -> Floats:
        generators = super().generators(values, centres)
        generators[:, 0, -1] = 1
        return generators


def _residual(a: Floats, a_scale: Floats, b: Floats, b_scale: Floats, z: Floats) -> tuple[Any, ...]:
    x, y, up, qx, qy, qz, qw = se3.between(a, b)
    unit = 1 / a_scale[0]
    x, y, up, rx, ry, rz = se3.local(z, (x * unit, y * unit, up * unit, qx, qy, qz, qw))
    return x / z[7], y / z[7], up / z[7], rx, ry, rz, np.log(b_scale[0] * unit / z[7])


def _cleaned(measurements: Floats, name: str) -> Floats:
    _positive(measurements[:, 7], name)
    unit_poses(measurements[:, :7], name)
    return measurements


MONOCULAR_SCALE = VariableType("monocular_scale", {3: Scales()}, per_pose=True)

SIMILARITY = declare(
    "similarity",
    (POSE, MONOCULAR_SCALE, POSE, MONOCULAR_SCALE),
    {3: Residual(_residual, 8, 7)},
    relative_pose=lambda measurements, information: (measurements[:, :7], information[:, :6, :6]),
    cleaned=_cleaned,
    relative=True,
)
declare_prior(MONOCULAR_SCALE)
