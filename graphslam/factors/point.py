"""A landmark's coordinates as the sensor sees them: e = (X·S)⁻¹·L − z."""

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry import algebra
from graphslam.geometry.algebra import AXES, ZERO, conjugate, rotate
from graphslam.sparse.blocks import at


def linearize(
    state: Floats,
    nodes: Ints,
    measurements: Floats,
    mountings: Floats,
    errors: Floats,
    jacobians: Floats,
) -> None:
    predict(state, nodes, mountings, errors, jacobians)
    errors -= measurements


def predict(
    state: Floats, nodes: Ints, mountings: Floats, points: Floats, jacobians: Floats
) -> None:
    """Write each landmark in its sensor's frame, and the Jacobians of that."""
    (_planar if state.shape[1] == 3 else _spatial)(state, nodes, mountings, points, jacobians)


@kernel
def _planar(
    state: Floats, nodes: Ints, mountings: Floats, points: Floats, jacobians: Floats
) -> None:
    for f in range(len(nodes)):
        pose, landmark = at(state, 3 * nodes[f, 0]), at(state, 3 * nodes[f, 1])
        mount, out = at(mountings, 3 * f), at(jacobians, 12 * f)
        cos_s, sin_s = algebra.cos_sin(mount[2])
        cos, sin = algebra.cos_sin(pose[2] + mount[2])
        dx, dy = landmark[0] - pose[0], landmark[1] - pose[1]
        x, y = cos * dx + sin * dy, cos * dy - sin * dx
        points[f, 0] = x - cos_s * mount[0] - sin_s * mount[1]
        points[f, 1] = y - cos_s * mount[1] + sin_s * mount[0]
        algebra.write_vector(at(out, 0), (-cos_s, -sin_s, y))
        algebra.write_vector(at(out, 3), (sin_s, -cos_s, -x))
        algebra.write_vector(at(out, 6), (cos, sin, 0.0))
        algebra.write_vector(at(out, 9), (-sin, cos, 0.0))


@kernel
def _spatial(
    state: Floats, nodes: Ints, mountings: Floats, points: Floats, jacobians: Floats
) -> None:
    for f in range(len(nodes)):
        origin, q = algebra.read_pose(at(state, 7 * nodes[f, 0]))
        t_s, q_s = algebra.read_pose(at(mountings, 7 * f))
        landmark = algebra.read_vector(at(state, 7 * nodes[f, 1]))
        in_robot = rotate(conjugate(q), algebra.subtract(landmark, origin))
        in_sensor = rotate(conjugate(q_s), algebra.subtract(in_robot, t_s))
        algebra.write_vector(at(points, 3 * f), in_sensor)
        for r in range(3):
            axis, out = rotate(q_s, AXES[r]), at(jacobians, 36 * f + 6 * r)
            algebra.write_row(out, algebra.scale(axis, -1.0), algebra.cross(axis, in_robot))
            algebra.write_row(at(out, 18), rotate(q, axis), ZERO)
