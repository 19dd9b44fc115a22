"""Apply a step to an estimate: X·Exp(δ) for poses, L + δ for landmarks.

The exact exponential matters. With it, a step that turns a stiff stretch of path moves that stretch
as one rigid piece, however large the turn.
"""

import math

import numpy as np

from graphslam.arrays import Floats
from graphslam.compiled import kernel
from graphslam.geometry import algebra, dimension_of
from graphslam.sparse.blocks import at


def retract(state: Floats, step: Floats, pose_count: int) -> Floats:
    dimension, moved = dimension_of(state), np.empty_like(state)
    (_planar if dimension == 2 else _spatial)(state, step, moved[:pose_count])
    if pose_count < len(state):
        moved[pose_count:] = state[pose_count:]
        moved[pose_count:, :dimension] += step[pose_count:, :dimension]
    return moved


@kernel
def _planar(state: Floats, step: Floats, moved: Floats) -> None:
    for row in range(len(moved)):
        x, y, heading = algebra.read_vector(at(state, 3 * row))
        forward, left, turn = algebra.read_vector(at(step, 3 * row))
        chord = 1 - turn * turn / 24 if abs(turn) < 1e-3 else 2 * math.sin(turn / 2) / turn
        cos, sin = algebra.cos_sin(heading + turn / 2)
        x, y = x + chord * (cos * forward - sin * left), y + chord * (sin * forward + cos * left)
        algebra.write_vector(at(moved, 3 * row), (x, y, algebra.wrap(heading + turn)))


@kernel
def _spatial(state: Floats, step: Floats, moved: Floats) -> None:
    for row in range(len(moved)):
        origin, q = algebra.read_pose(at(state, 7 * row))
        shift, turn = (
            algebra.read_vector(at(step, 6 * row)),
            algebra.read_vector(at(step, 6 * row + 3)),
        )
        angle = math.sqrt(algebra.inner(turn, turn))
        cos, sinc, third = math.cos(angle / 2), 0.5 - angle * angle / 48, 1 / 6
        if angle > 1e-4:
            sinc = math.sin(angle / 2) / angle
            third = (1 - 2 * sinc * cos) / angle**2
        swing = algebra.cross(turn, shift)
        shift = algebra.add(shift, algebra.scale(swing, 2 * sinc * sinc))
        shift = algebra.add(shift, algebra.scale(algebra.cross(turn, swing), third))
        algebra.write_pose(
            at(moved, 7 * row),
            algebra.add(origin, algebra.rotate(q, shift)),
            algebra.multiply(q, (algebra.scale(turn, sinc), cos)),
        )
