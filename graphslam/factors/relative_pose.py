"""Odometry, scan matches and loop closures: e = v(Z⁻¹·Xi⁻¹·Xj)."""

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry import algebra
from graphslam.geometry.algebra import AXES, ZERO, conjugate, cross, multiply, rotate, scale
from graphslam.sparse.blocks import at


def linearize(
    state: Floats, nodes: Ints, measurements: Floats, _: Floats, errors: Floats, jacobians: Floats
) -> None:
    (_planar if state.shape[1] == 3 else _spatial)(state, nodes, measurements, errors, jacobians)


@kernel
def _planar(
    state: Floats, nodes: Ints, measurements: Floats, errors: Floats, jacobians: Floats
) -> None:
    for f in range(len(nodes)):
        a, b, z = at(state, 3 * nodes[f, 0]), at(state, 3 * nodes[f, 1]), at(measurements, 3 * f)
        cos_z, sin_z = algebra.cos_sin(z[2])
        cos, sin = algebra.cos_sin(a[2] + z[2])
        # The step from a to b, along the axes that the measurement predicts for b.
        x, y = cos * (b[0] - a[0]) + sin * (b[1] - a[1]), cos * (b[1] - a[1]) - sin * (b[0] - a[0])
        turn = algebra.wrap(b[2] - a[2] - z[2])
        error = x - cos_z * z[0] - sin_z * z[1], y - cos_z * z[1] + sin_z * z[0], turn
        algebra.write_vector(at(errors, 3 * f), error)

        (cos_e, sin_e), out = algebra.cos_sin(turn), at(jacobians, 18 * f)
        algebra.write_vector(at(out, 0), (-cos_z, -sin_z, y))
        algebra.write_vector(at(out, 3), (sin_z, -cos_z, -x))
        algebra.write_vector(at(out, 6), (0.0, 0.0, -1.0))
        algebra.write_vector(at(out, 9), (cos_e, -sin_e, 0.0))
        algebra.write_vector(at(out, 12), (sin_e, cos_e, 0.0))
        algebra.write_vector(at(out, 15), (0.0, 0.0, 1.0))


@kernel
def _spatial(
    state: Floats, nodes: Ints, measurements: Floats, errors: Floats, jacobians: Floats
) -> None:
    for f in range(len(nodes)):
        t_a, q_a = algebra.read_pose(at(state, 7 * nodes[f, 0]))
        t_b, q_b = algebra.read_pose(at(state, 7 * nodes[f, 1]))
        t_z, q_z = algebra.read_pose(at(measurements, 7 * f))
        step = rotate(conjugate(q_a), algebra.subtract(t_b, t_a))
        v, w = multiply(conjugate(multiply(q_a, q_z)), q_b)
        if w < 0:
            v, w = scale(v, -1.0), -w
        shift = rotate(conjugate(q_z), algebra.subtract(step, t_z))
        algebra.write_row(at(errors, 6 * f), shift, scale(v, 2.0))

        for r in range(3):
            axis, out = AXES[r], at(jacobians, 72 * f + 6 * r)
            z_axis = rotate(q_z, axis)
            along, across = scale(axis, w), cross(axis, v)
            algebra.write_row(out, scale(z_axis, -1.0), cross(z_axis, step))
            algebra.write_row(at(out, 18), ZERO, rotate(q_z, algebra.subtract(across, along)))
            algebra.write_row(at(out, 36), rotate(conjugate((v, w)), axis), ZERO)
            algebra.write_row(at(out, 54), ZERO, algebra.add(along, across))
