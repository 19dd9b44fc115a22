"""The records of hdl_graph_slam and of Sim(3), against the residuals that their owners define."""

import g2opy
import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import graphslam
from graphslam import MONOCULAR_SCALE, PLANE, FormatError, eif, geometry
from tests.worlds import random_information, random_poses

SIGMA = 1e-5  # so that terms of second order are a thousandth at most


def record(*fields):
    return " ".join(str(field) for part in fields for field in np.ravel(part).tolist()) + "\n"


def triangle(matrix):
    return matrix[np.triu_indices(len(matrix))]


def read(tmp_path, text):
    (tmp_path / "in.g2o").write_text(text)
    return graphslam.read(tmp_path / "in.g2o")


def rewritten(graph, tmp_path):
    notes = graphslam.write(graph, tmp_path / "out.g2o")
    assert not any("left out" in note for note in notes)
    return graphslam.read(tmp_path / "out.g2o")


def unit(vector):
    return vector / np.linalg.norm(vector)


def angles(v):
    return np.arctan2(v[1], v[0]), np.arctan2(v[2], np.hypot(v[0], v[1]))


def plane_error(pose, plane, measured):
    normal, d = Rotation.from_quat(pose[3:]).inv().apply(plane[:3]), plane[3] + plane[:3] @ pose[:3]
    frame = Rotation.from_euler("ZY", np.multiply(angles(normal), [1, -1]))
    return np.array([*angles(frame.inv().apply(measured[:3])), measured[3] - d])


def hdl_edge(rng, tag, pose, plane):
    """Return the fields of an edge that is slightly off, and its error."""
    turn, noise = Rotation.from_quat(pose[3:]), rng.normal(0, SIGMA, 3)
    if tag == "PLANE":
        z = np.append(unit(turn.inv().apply(plane[:3]) + noise), plane[3] + plane[:3] @ pose[:3])
        z[3] += SIGMA
        return (1, z), plane_error(pose, plane, z)
    if tag == "PRIORXY":
        return (pose[:2] + noise[:2],), -noise[:2]
    if tag == "PRIORQUAT":
        z = (turn * Rotation.from_rotvec(noise)).as_quat(canonical=True)
        return (rng.choice([-1, 1]) * np.roll(z, 1),), (turn.as_quat(canonical=True) - z)[:3]
    direction = {"up": [0, 0, 1], "down": [0, 0, -1]}.get(tag.split()[1], rng.normal(size=3))
    expected = turn.inv().apply(unit(np.array(direction)))
    return (direction, 9.8 * (expected + noise)), expected - unit(expected + noise)


@pytest.mark.parametrize(
    ("tag", "kind"),
    [
        ("PLANE", "plane"),
        ("PRIORXY", "position_prior"),
        ("PRIORQUAT", "pose_prior"),
        ("PRIORVEC up", "gravity_prior"),
        ("PRIORVEC down", "gravity_prior"),
        ("PRIORVEC north", "direction_prior"),
    ],
)
def test_an_edge_of_hdl_graph_slam_costs_what_it_does_there(rng, tmp_path, tag, kind):
    for pose in random_poses(rng, 3, 8, 2.0):
        plane = np.append(unit(rng.normal(size=3)), 2.0)
        fields, error = hdl_edge(rng, tag, pose, plane)
        information = random_information(rng, 1, len(error), SIGMA)[0]
        text = record("VERTEX_SE3:QUAT", 0, pose) + record("VERTEX_PLANE", 1, plane, [0, 0, 0])
        text += record(f"EDGE_SE3_{tag.split()[0]}", 0, *fields, triangle(information))
        graph = read(tmp_path, text)
        assert list(graph.factors) == [kind] and not graph.warnings
        assert eif.chi2(graph) == pytest.approx(error @ information @ error, rel=1e-3)
        assert eif.chi2(rewritten(graph, tmp_path)) == pytest.approx(eif.chi2(graph))


def test_a_plane_is_written_with_the_side_of_its_vertex(rng, tmp_path):
    graph, pose, plane = graphslam.Graph(3), random_poses(rng, 3, 1)[0], np.array([0.6, 0, 0.8, 2])
    graph.add_poses(0, pose)
    graph.add_variables(PLANE, 1, plane)
    (_, seen), _ = hdl_edge(rng, "PLANE", pose, plane)
    graph.add_plane(0, 1, -seen, information=random_information(rng, 1, 3, SIGMA))
    graphslam.write(graph, tmp_path / "out.g2o")
    numbers = np.array((tmp_path / "out.g2o").read_text().split()[-10:], float)
    error, information = plane_error(pose, plane, numbers[:4]), np.zeros((3, 3))
    information[np.triu_indices(3)] = numbers[4:]
    information += np.triu(information, 1).T
    assert error @ information @ error == pytest.approx(eif.chi2(graph), rel=1e-3)


def g2o_cost(path):
    peer = g2opy.SparseOptimizer()
    assert peer.load(str(path))
    peer.initialize_optimization()
    peer.compute_active_errors()
    return peer.active_chi2()


@pytest.mark.parametrize("spelling", ["logarithm", "quaternion"])
def test_similarities_cost_what_they_do_in_g2o(rng, tmp_path, spelling):
    def spelled(similarity):
        if spelling == "logarithm":
            return similarity.log()
        back = similarity.inverse()
        return np.concatenate([back.rotation().coeffs(), back.translation(), [back.scale()]])

    cameras = [g2opy.Sim3(tangent) for tangent in 0.7 * rng.normal(size=(5, 7))]
    cameras[0] = g2opy.Sim3(np.zeros(7))
    intrinsics = [1, 1, 0, 0] if spelling == "logarithm" else []
    text, cost = "", 0
    for k, camera in enumerate(cameras):
        text += record("VERTEX_SIM3:EXPMAP", k, spelled(camera), intrinsics)
    for k in range(4):
        step, information = (
            cameras[k].inverse() * cameras[k + 1],
            random_information(rng, 1, 7, 1e-4)[0],
        )
        z = step * g2opy.Sim3(rng.normal(0, 1e-4, 7))
        text += record("EDGE_SIM3:EXPMAP", k, k + 1, spelled(z), triangle(information))
        cost += (error := (z.inverse() * step).log()) @ information @ error
    graph = read(tmp_path, text + "FIX 2")
    assert not graph.warnings and eif.chi2(graph) == pytest.approx(cost, rel=2e-3)
    assert_allclose(graph.poses.values[:, :3], [camera.translation() for camera in cameras])
    for table in graph.poses, rewritten(graph, tmp_path).variables(MONOCULAR_SCALE):
        assert table.ids[table.fixed].tolist() == [2]
    assert g2o_cost(tmp_path / "out.g2o") == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_g2o_has_our_cost_for_markers_and_for_priors_on_parts(rng, tmp_path, dimension):
    graph, (poses, markers, mounting) = (
        graphslam.Graph(dimension),
        random_poses(rng, dimension, 12).reshape(3, 4, -1),
    )
    ids = np.arange(4)
    graph.add_poses(ids, poses)
    graph.add_variables(graphslam.ORIENTED_LANDMARK, ids, markers)
    graph.add_landmarks(ids, poses[:, :dimension])
    seen = geometry.between(poses, markers[::-1])
    graph.add_oriented_landmark(ids, ids, seen, sigmas=0.5, mounting=mounting)
    graph.add(graphslam.ORIENTED_LANDMARK.prior, ids, poses, sigmas=0.5)
    graph.add_landmark_prior(ids, markers[:, :dimension], sigmas=0.5)
    (graph.add_heading_prior if dimension == 2 else graph.add_height_prior)(ids, 0.3, sigmas=0.1)
    assert eif.chi2(rewritten(graph, tmp_path)) == pytest.approx(eif.chi2(graph))
    assert g2o_cost(tmp_path / "out.g2o") == pytest.approx(eif.chi2(graph))


@pytest.mark.parametrize(("information", "cost"), [("", 1), (" 4", 4)])
def test_a_range_may_lack_information_that_odometry_has(tmp_path, information, cost):
    text = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nVERTEX_XY 2 3 4\n"
    text += f"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_RANGE_SE2_XY 0 2 6{information}\n"
    graph = read(tmp_path, text)
    assert len(graph.warnings) == (not information)
    assert eif.chi2(graph) == eif.chi2(rewritten(graph, tmp_path)) == cost


def test_landmark2_is_a_point_with_information():
    graph = graphslam.read(gtsam.findExampleDataFile("cityTrees_reduced_1k.g2o"))
    assert graph.factor_count == 1405
    assert_allclose(graph.factors["point"].information[0], 10 * np.eye(2))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("VERTEX_PLANE 1 0 0 0 1 0 0 0", "normal of no length"),
        ("VERTEX_SIM3:EXPMAP 1 0 0 0 1 0 0 0 -1", "scale -1"),
        ("VERTEX_SIM3:EXPMAP 1 0 0 0 0 0 0 900 1 1 0 0", "logarithm 900"),
        ("EDGE_SE3_PRIORVEC 0 0 0 1 0 0 0 1 0 0 1 0 1", "no length"),
        ("EDGE_SE3_PRIORQUAT 0 0 0 0 0 1 0 0 1 0 1", "zero quaternion"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    with pytest.raises(FormatError, match=rf"in\.g2o:2: .*{message}"):
        read(tmp_path, f"VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\n{line}")


def test_a_fixed_floor_lifts_the_poses_to_their_height_above_it(cases, tmp_path):
    result = graphslam.optimize(graphslam.read(cases / "graphs/fixed-floor-plane/in.g2o"))
    assert result.chi2 == pytest.approx(0, abs=1e-9)
    (warning,) = result.warnings  # an information of 0.1 is a sigma of half a turn
    assert "roll of pose 1 and the path around it is barely determined" in warning
    assert_allclose(result.poses.values[:, :3], [[k, 0, 1.5] for k in range(3)], atol=1e-5)
    assert rewritten(result, tmp_path).variables(PLANE).fixed.all()
