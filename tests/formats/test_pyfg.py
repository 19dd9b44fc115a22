import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import graphslam
from graphslam import FormatError, Graph, Kind, eif
from tests.worlds import world

TWO_ROBOTS = """\
VERTEX_SE2 10.5 A100 0 0 0
VERTEX_SE2 11.5 A101 1 0 0
VERTEX_SE2 10.25 B0 0 4 0
VERTEX_XY L0 3 4
VERTEX_XY L7 3 0
VERTEX_SE2:PRIOR 10.5 A100 0 0 0.5 1 0 0 1 0 0.25
VERTEX_XY:PRIOR 0.0 L7 3 1 1 0 0.5
EDGE_SE2 11.5 A100 A101 2 1 0 2 1 0 2 0 1
EDGE_SE2 10.5 A100 B0 0 4 0 1 0 0 1 0 1
EDGE_SE2_XY 11.5 A101 L7 2 2 1 0 0.5
EDGE_RANGE 10.5 A100 L0 6 0.5
EDGE_RANGE 10.5 L0 B0 4 0.25
EDGE_RANGE 10.5 A100 B0 5 0.125
EDGE_RANGE 10.5 L0 L7 5 0.0625
"""
COST = 1 + 2 + 2 / 3 + 0 + 8 + 2 + 4 + 8 + 16
A, B = (lambda k: gtsam.symbol("A", k)), (lambda k: gtsam.symbol("B", k))


def read(tmp_path, text):
    (tmp_path / "in.txt").write_text(text)
    return graphslam.read(tmp_path / "in.txt")


def test_each_record_is_read(tmp_path):
    graph = read(tmp_path, TWO_ROBOTS)
    assert not graph.warnings and eif.chi2(graph) == pytest.approx(COST)
    assert graph.poses.ids.tolist() == [A(100), A(101), B(0)]
    assert graph.poses.stamps.tolist() == [10.5, 11.5, 10.25]
    assert graph.describe_pose(2) == "pose 0 of robot 'B'"
    assert graph.landmarks.ids.tolist() == [0, 7]
    assert graph.factors[Kind.ODOMETRY].ids.tolist() == [8]
    assert graph.factors[Kind.RANGE].variables.tolist() == [[A(100), 0], [B(0), 0]]


def test_a_spatial_covariance_has_translation_first_and_whole_angles(tmp_path):
    covariance = " ".join(map(str, np.diag([1, 2, 4, 1, 1, 1e-6])[np.triu_indices(6)]))
    graph = read(
        tmp_path,
        "VERTEX_SE3:QUAT 0 A0 0 0 0 0 0 0 1\nVERTEX_SE3:QUAT 1 A1 1 0 2 0 0 0.001 1\n"
        f"VERTEX_XYZ L0 0 0 5\nEDGE_SE3:QUAT 1 A0 A1 1 0 0 0 0 0 1 {covariance}\n"
        "EDGE_SE3_XYZ 0 A0 L0 0 0 4 1 0 0 1 0 0.5\nEDGE_RANGE 0 A0 L0 4 0.125\n",
    )
    assert eif.chi2(graph) == pytest.approx(1 + 4 + 2 + 8, rel=1e-5)


def test_without_vertices_the_edges_give_the_times(tmp_path):
    edges = [line for line in TWO_ROBOTS.splitlines() if line.startswith("EDGE")]
    assert read(tmp_path, "\n".join(edges)).poses.stamps.tolist() == [10.5, 11.5, 10.5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("EDGE_RANGE 1 A100 L0 5", "4 fields, needs 5"),
        ("EDGE_RANGE 1 A100 7 5 1", "'7' is not a name"),
        ("EDGE_RANGE 1 A100 L0 5 0.000000", "not positive definite"),
        ("EDGE_RANGE 1 A100 L0 -5 1", "negative"),
        ("EDGE_RANGE x A100 L0 5 1", "not a finite number"),
        ("EDGE_SE2_XY 1 L0 A100 5 1 1 0 1", "a pose and then a landmark"),
        ("VERTEX_XY A3 0 0", "must name a landmark"),
        ("VERTEX_XYZ L3 0 0 0", "2D and 3D"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    with pytest.raises(FormatError, match=rf"in\.txt:15: .*{message}.*;"):
        read(tmp_path, TWO_ROBOTS + line)


def test_what_was_read_is_written_whole(tmp_path):
    graph = read(tmp_path, TWO_ROBOTS)
    assert graphslam.write(graph, tmp_path / "out.pyfg") == []
    again = graphslam.read(tmp_path / "out.pyfg")
    assert eif.chi2(again) == pytest.approx(COST)
    for name, column in graph.poses.columns().items():
        assert_array_equal(getattr(again.poses, name), column)


def test_robots_get_letters(tmp_path):
    graph = Graph()
    graph.add_poses([0, 2], robot="left", indices=[5, 6], stamps=[1, 2])
    graph.add_poses(1, robot="right", indices=5, stamps=1)
    graph.add_relative_pose(0, [1, 2], [1, 0, 0], sigmas=1)
    assert "letters" in graphslam.write(graph, tmp_path / "out.pyfg")[0]
    assert graphslam.read(tmp_path / "out.pyfg").poses.ids.tolist() == [A(5), A(6), B(5)]


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_written_file_has_the_same_solution(rng, tmp_path, dimension):
    kinds = [Kind.RELATIVE_POSE, Kind.POINT, Kind.RANGE, Kind.POSE_PRIOR]
    best = graphslam.optimize(world(rng, dimension, kinds, mounted=False)[0])
    graphslam.write(best, tmp_path / "out.pyfg")
    again = graphslam.optimize(graphslam.read(tmp_path / "out.pyfg"))
    assert_allclose(again.landmarks.values, best.landmarks.values, atol=1e-5)


def test_the_small_case_solves(cases):
    result = graphslam.optimize(graphslam.read(cases / "graphs/pyfg/in.pyfg"))
    assert result.chi2 == pytest.approx(0, abs=1e-9)
    assert_allclose(result.poses.at(A(1)), [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "best"), [("plaza1", 2660.5), ("plaza2", 1454.1), ("tiers", 4098.4)]
)
def test_public_ranges_reach_their_best_cost_from_their_vertices(data, name, best):
    path = data / f"ranges/{name}.pyfg"
    graph = graphslam.read(path)
    assert not graph.warnings and graph.factor_count == path.read_text().count("EDGE")
    assert graphslam.optimize(graph).chi2 == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize(("name", "best"), [("goats_15", 35699.1), ("goats_16", 47200.7)])
def test_acoustic_ranges_descend_from_their_vertices_to_their_best_cost(name, best):
    graph = graphslam.read(gtsam.findExampleDataFile(f"{name}.pyfg"))
    assert not graph.warnings
    assert graphslam.optimize(graph, initialize=False).chi2 == pytest.approx(best, abs=0.1)
    assert graphslam.optimize(graph).chi2 < best + 0.1
