import gzip

import g2opy
import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import graphslam
from graphslam import FormatError, Kind, eif
from tests.worlds import world

# Each file's poses, landmarks and factors, and a phrase of its one warning.
OUTCOMES = {
    "FR079_P_toro.graph": (989, 0, 1217, None),
    "cubicle.g2o": (5750, 0, 16869, "5021 information matrices are not positive"),
    "g2o_frontend_laser.g2o": (5, 0, 4, "'LASER_ROBOT_DATA' (5,"),
    "gsrs_all_2d_types.g2o": (2, 1, 3, None),
    "gsrs_all_3d_types.g2o": (2, 1, 3, None),
    "gsrs_obs3d_mainly_0.g2o": (2, 62, 63, None),
    "gtsam_w100.graph": (100, 0, 300, "'EQUIV' (40,"),
    "hdl_graph_slam_gps.g2o": (666, 0, 727 + 664, None),
    "isam_cityTrees10000.txt": (10000, 100, 9999 + 4443, "square roots"),
    "isam_cityTrees10000_groundtruth.txt": (10000, 100, 9999 + 4443, "square roots"),
    "isam_torus2000Points.txt": (1073, 20, 2034 + 1039, "square roots"),
    "isam_victoriaPark.txt": (6969, 151, 6968 + 3640, "square roots"),
    "mrpt_graph_2d_circle_50nodes.graph": (50, 0, 101, None),
    "mrpt_graphslam_SE2_in.graph": (4, 0, 4, None),
    "multicue_se3_priors.g2o": (559, 0, 4963 + 1118, None),
    "open3d_fragment_000.json": (100, 0, 99, None),
    "rtabmap_stereo_20Hz_gt.g2o": (105, 0, 150, None),
    "student_intel_rewritten.g2o": (1228, 0, 1483, "7 information matrices are not positive"),
    "student_no_information.g2o": (1079, 6, 1078 + 6, "identity is assumed"),
}


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "in").write_text(text)
        return graphslam.read(tmp_path / "in", **options)

    return from_text


@pytest.mark.parametrize("name", OUTCOMES)
def test_each_public_file_is_read_and_solved(data, name):
    *counts, warning = OUTCOMES[name]
    graph = graphslam.read(data / "dialects" / name)
    assert [len(graph.poses), len(graph.landmarks), graph.factor_count] == counts
    assert [warning in note for note in graph.warnings] == ([True] if warning else [])
    assert graphslam.optimize(graph).summary.termination == "converged"


def test_the_garbled_file_is_refused(data):
    with pytest.raises(FormatError, match=":1: VERTEX_XY has 4 fields, needs 3"):
        graphslam.read(data / "dialects" / "student_victoria_park.g2o")


@pytest.mark.parametrize(
    ("name", "chi2"),
    [
        ("FR079_P_toro.graph", 37.598),
        ("isam_cityTrees10000.txt", 8668.93),
        ("open3d_fragment_000.json", 0),
    ],
)
def test_known_costs(data, name, chi2):
    graph = graphslam.read(data / "dialects" / name)
    found = graphslam.optimize(graph).chi2 if chi2 else eif.chi2(graph)
    assert found == pytest.approx(chi2, rel=1e-3, abs=1e-6)


def test_both_spellings_of_victoria_park_give_one_map(data):
    paths = (
        gtsam.findExampleDataFile("victoria_park.txt"),
        data / "dialects" / "isam_victoriaPark.txt",
    )
    ours, theirs = (graphslam.optimize(graphslam.read(path)) for path in paths)
    assert_allclose(ours.landmarks.values, theirs.landmarks.values, atol=1e-4)


@pytest.mark.parametrize(
    ("line", "dialect"),
    [
        ("EDGE_SE2 0 1 1 0 0 4 2 6 10 18 45", None),
        ("EDGE2 0 1 1 0 0 4 2 10 45 6 18", "toro"),
        ("EDGE2 0 1 1 0 0 4 2 6 10 18 45", "mrpt"),
        ("ODOMETRY 0 1 1 0 0 2 1 3 3 5 3.3166247903554", "isam"),
    ],
)
def test_every_entry_of_a_matrix_finds_its_place(read, line, dialect):
    information = read(line, dialect=dialect).factors[Kind.ODOMETRY].information[0]
    assert_allclose(information, [[4, 2, 6], [2, 10, 18], [6, 18, 45]])


def test_euler_angles_are_gtsams(read):
    graph = read("VERTEX3 0 1 2 3 0.3 -0.7 2.1 | a note\nEDGE3 0 1 1 0 0 0 0 0")
    assert_allclose(
        graph.poses.at(0)[3:], gtsam.Rot3.RzRyRx(0.3, -0.7, 2.1).toQuaternion().coeffs()
    )


def test_bearing_range_records(read):
    table = read("BR 0 0 0.5 4 0.1 0.5").factors[Kind.RANGE_BEARING]
    assert_allclose(table.measurements, [[4, 0.5]])
    assert_allclose(table.information, [np.diag([4, 100])])


def test_a_false_switchable_edge_fades_out(read):
    graph = read(
        "EDGE_SE2 0 1 1 0 0 100 0 0 100 0 100\nVERTEX_SWITCH 2 1\nEDGE_SWITCH_PRIOR 2 1 1\n"
        "EDGE_SE2_SWITCHABLE 0 1 2 50 0 0 100 0 0 100 0 100"
    )
    assert "1 switchable" in graph.warnings[0]
    assert_allclose(graphslam.optimize(graph).poses.at(1), [1, 0, 0], atol=1e-3)


def test_indefinite_information_is_repaired_and_singular_kept(read):
    graph = read("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 0\nEDGE_SE2 1 2 1 0 0 4 0 0 -1 0 2")
    assert "the first on line 2; their negative eigenvalues, at worst 0.25" in graph.warnings[0]
    assert_allclose(
        graph.factors[Kind.ODOMETRY].information, [np.diag([1, 1, 0]), np.diag([4, 0, 2])]
    )


def test_limits(read, tmp_path):
    with pytest.raises(FormatError, match=":2: the line has over"):
        read("\n" + "1" * 2**21)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"\n" * 2**24) * 100)
    with pytest.raises(FormatError, match="more than the limit"):
        graphslam.read(tmp_path / "bomb.gz")


def test_symbol_keys_survive(read, tmp_path):
    a0, b0 = gtsam.symbol("a", 0), gtsam.symbol("b", 0)
    graph = read(
        f"EDGE_SE2 {a0} {b0} 1 0 0 1 0 0 1 0 1\nEDGE_SE2 {b0} {2**64 - 1} 1 0 0 1 0 0 1 0 1"
    )
    graphslam.write(graph, tmp_path / "out.g2o")
    assert graphslam.read(tmp_path / "out.g2o").poses.ids.tolist() == [a0, b0, 2**64 - 1]


@given(
    seed=st.integers(0, 2**32),
    dimension=st.sampled_from([2, 3]),
    extension=st.sampled_from(["g2o", "graph", "mrpt", "gtsam", "isam", "json"]),
)
def test_writing_and_reading_keeps_the_cost(tmp_path_factory, seed, dimension, extension):
    kinds = [Kind.RELATIVE_POSE, *([Kind.POINT] if extension in ("g2o", "gtsam", "isam") else [])]
    graph = world(np.random.default_rng(seed), dimension, kinds, count=12)[0]
    path = tmp_path_factory.mktemp("out") / f"out.{extension}"
    graphslam.write(graph, path)
    again = graphslam.read(path)
    assert (again.factor_count, again.warnings) == (graph.factor_count, [])
    # A planar turn becomes a quaternion in Open3D's file, which shortens it by a third-order term.
    slack = 1e-2 if (extension, dimension) == ("json", 2) else 1e-8
    assert eif.chi2(again) == pytest.approx(eif.chi2(graph), rel=slack)


@pytest.mark.parametrize("dimension", [2, 3])
def test_g2o_and_gtsam_load_our_file(rng, tmp_path, dimension):
    kinds = [Kind.RELATIVE_POSE, Kind.POINT, Kind.POSE_PRIOR]
    result, path = (
        graphslam.optimize(world(rng, dimension, kinds, mounted=dimension == 3)[0]),
        tmp_path / "out.g2o",
    )
    graphslam.write(result, path)
    peer = g2opy.SparseOptimizer()
    assert peer.load(str(path))
    peer.initialize_optimization()
    peer.compute_active_errors()
    assert len(peer.edges()) == result.graph.factor_count
    assert peer.active_chi2() == pytest.approx(result.chi2, rel=1e-6)
    factors = gtsam.readG2o(str(path), dimension == 3)[0]
    names = [type(factors.at(k)).__name__ for k in range(factors.size())]
    links = sum(len(table) for kind, table in result.graph.factors.items() if kind.links_poses)
    assert names.count(f"BetweenFactorPose{dimension}") == links
