import bz2
import gzip

import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import FormatError, Kind, eif
from graphslam.formats import read_all
from tests.worlds import world

EDGE = "EDGE_SE2 0 1 1.5 0 0 4 0 0 4 0 9"
CLEAN = f"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\n{EDGE}\n"


@pytest.fixture
def read(tmp_path):
    def from_text(content):
        path = tmp_path / "in.g2o"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return graphslam.read(path)

    return from_text


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        ("# Zürich\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n\r\n").replace(" ", "\t").lower(),
        CLEAN.replace("1.5", "1,5"),
        CLEAN.replace("1.5", "0.15D+01"),
        "\n".join(reversed(CLEAN.split("\n"))),
    ],
)
def test_ways_of_saving_a_file_give_one_graph(read, content):
    assert eif.chi2(read(content)) == 1.0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("EDGE_SE2 1 2 1 0 0", "5 fields, needs 11"),
        ("EDGE_SE2 1 2 1 nan 0 1 0 0 1 0 1", "'nan' is not a finite number"),
        ("EDGE_SE2 1 2 1 x 0 1 0 0 1 0 1", "'x' is not a finite number"),
        ("EDGE_SE2 1 -2 1 0 0 1 0 0 1 0 1", "not an id"),
        ("EDGE_SE2 1 1 1 0 0 1 0 0 1 0 1", "pose 1 to itself"),
        ("EDGE_SE2 1 2 1 0 0 -1 0 0 -1 0 -1", "no positive eigenvalue"),
        ("EDGE_SE2_XY 1 2 1 0", "no information"),
        ("VERTEX_SE2 1 7 0 0", "vertex 1 was declared before"),
        ("VERTEX_SE3:QUAT 5 0 0 0 0 0 0 1", "2D and 3D"),
        ("FIX 9", "vertex 9"),
        ("EDGE_SE2 1", "1 fields"),
    ],
)
def test_a_bad_line_is_named(read, line, message):
    with pytest.raises(FormatError, match=rf"in\.g2o:4: .*{message}.*;"):
        read(CLEAN + line)


def test_unknown_tags_are_listed_and_an_empty_graph_is_refused(read):
    assert "'EDGE_NEW' (2, first on line 4)" in read(CLEAN + "EDGE_NEW 1\nEDGE_NEW 2").warnings[0]
    with pytest.raises(FormatError, match=r"empty.*EDGE_NEW"):
        read("EDGE_NEW 1")
    with pytest.raises(FormatError, match="empty"):
        read("")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "kind",
    [Kind.RELATIVE_POSE, Kind.POINT, Kind.RANGE_BEARING, Kind.POSE_PRIOR, Kind.POSITION_PRIOR],
)
def test_g2o_keeps_the_cost(rng, tmp_path, dimension, kind):
    graph = world(rng, dimension, [kind], sigma=1e-4, mounted=kind.is_sighting)[0]
    result = graphslam.optimize(graph)
    warnings = graphslam.write(result, tmp_path / "out.g2o")
    again = graphslam.read(tmp_path / "out.g2o")
    assert again.factor_count == graph.factor_count
    assert eif.chi2(again) == pytest.approx(
        result.chi2, rel=1e-3 if kind is Kind.RANGE_BEARING else 1e-9
    )
    assert any("renumbered" in warning for warning in warnings) == kind.is_sighting


def test_what_g2o_cannot_hold_is_reported(rng, tmp_path):
    result = graphslam.optimize(world(rng, 2, [Kind.RANGE])[0])
    assert "180 range factors: left out" in graphslam.write(result, tmp_path / "out.g2o")[-1]


@pytest.mark.parametrize("dimension", [2, 3])
def test_tables_and_pictures(rng, tmp_path, dimension):
    result = graphslam.optimize(world(rng, dimension, [Kind.POINT, Kind.RELATIVE_POSE])[0])
    for kind in ("tum", "csv", "png"):
        graphslam.write(result, tmp_path / f"out.{kind}")
    tum = np.loadtxt(tmp_path / "out.tum")
    assert_allclose(tum[:, :3], np.column_stack([np.arange(30), result.poses.values[:, :2]]))
    assert (tmp_path / "out.landmarks.csv").read_text().startswith("landmark,x_m,y_m")
    landmarks = np.loadtxt(tmp_path / "out.landmarks.csv", delimiter=",", skiprows=1)
    assert_allclose(landmarks[:, 1:], result.landmarks.values)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.iterdir())) == 4


def test_several_files_make_one_graph(tmp_path):
    (tmp_path / "a").write_text(EDGE)
    (tmp_path / "b").write_text(EDGE.replace("0 1 1.5", "1 2 2.5"))
    assert_allclose(
        graphslam.optimize(read_all([tmp_path / "a", tmp_path / "b"])).poses.at(2), [4, 0, 0]
    )


def test_victoria_park_reaches_its_best_cost():
    graph = graphslam.read(gtsam.findExampleDataFile("victoria_park.txt"))
    assert graphslam.optimize(graph).chi2 == pytest.approx(6184.12, rel=1e-5)
