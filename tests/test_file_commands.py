import json

import numpy as np
import pytest

import graphslam
from graphslam import Graph, geometry
from graphslam_frontends.evaluation import read_track

TIMES = np.arange(100) / 10 + 1000
CIRCLE = np.column_stack([5 * np.cos(TIMES), 5 * np.sin(TIMES), TIMES])


@pytest.fixture
def evaluate(cli_json, tmp_path):
    def run(poses, truth, times=TIMES, *options, status=0):
        np.savetxt(tmp_path / "path", np.column_stack([times, geometry.to_3d(poses)]))
        np.savetxt(
            tmp_path / "truth", np.column_stack([TIMES, truth]), delimiter="\t", newline=" \r\n"
        )
        return cli_json("evaluate", tmp_path / "path", tmp_path / "truth", *options, status=status)

    return run


def test_the_frame_does_not_count_but_the_scale_does(evaluate, tmp_path):
    moved = geometry.compose(np.array([3.0, 4, 1]), CIRCLE)
    report = evaluate(moved, CIRCLE, TIMES, "-o", tmp_path / "error.png")
    assert (report["matched"], report["total"]) == (100, 100)
    assert max(report["rmse_m"], report["relative_mean_m"], report["relative_mean_deg"]) < 1e-9
    assert (tmp_path / "error.png").stat().st_size > 10_000
    stretched = evaluate(CIRCLE * [1.1, 1.1, 1], CIRCLE)
    assert stretched["rmse_m"] == pytest.approx(0.1 * np.sqrt(CIRCLE[:, :2].var(axis=0).sum()))
    assert stretched["relative_mean_m"] == pytest.approx(np.sin(0.15))


def test_clocks_that_differ_are_explained(evaluate):
    assert (
        "path is probably in nanoseconds"
        in evaluate(CIRCLE, CIRCLE, TIMES * 1e9, status=2)["error"]
    )
    assert "1000.000000 s apart" in evaluate(CIRCLE, CIRCLE, TIMES - 1000, status=2)["error"]
    assert "only 30 of 100" in evaluate(CIRCLE[:30], CIRCLE, TIMES[:30])["warnings"][0]


def test_a_straight_path_is_scored(evaluate):
    line = np.outer(TIMES, [1, 0, 0])
    report = evaluate(line[:, [1, 0, 2]], line[:, :2])
    assert report["rmse_m"] < 1e-9
    assert "not unique" in report["warnings"][0]


def test_a_short_row_is_named(tmp_path):
    (tmp_path / "path").write_text("0 0 0 0 0 0 0 1\n1 0 0 0 0 0 1\n")
    with pytest.raises(graphslam.FormatError, match=":2: the row has 7 fields"):
        read_track(tmp_path / "path")


@pytest.mark.parametrize("extension", ["tum", "kitti", "csv", "g2o"])
def test_each_written_path_reads_back(tmp_path, extension):
    graph = Graph()
    graph.add_odometry([0, 1], [1, 2], [1, 0, np.pi / 2], sigmas=1)
    graphslam.write(graph, tmp_path / f"out.{extension}")
    track = read_track(tmp_path / f"out.{extension}")
    assert track.ids is None if extension == "kitti" else track.ids.tolist() == [0, 1, 2]
    np.testing.assert_allclose(np.abs(track.poses[2]), [1, 1, 0, 0, 0, 1, 0], atol=1e-9)


def test_convert_reads_standard_input_and_info_names_problems(cli, tmp_path):
    text = "EDGE2 0 1 1 0 0 4 0 4 9 0 0\nEDGE2 5 6 1 0 0 4 0 4 9 0 0\n"
    cli("convert", "-", "-o", tmp_path / "out.g2o", input=text)
    assert "EDGE_SE2 0 1 1.0 0.0 0.0 4.0 0.0 0.0 4.0 0.0 9.0" in (tmp_path / "out.g2o").read_text()
    report = json.loads(cli("info", tmp_path / "out.g2o", "--json").stdout)
    assert (report["poses"], report["parts"], report["kinds"]) == (4, 2, {"odometry": 2})
    assert "2 separate parts" in report["warnings"][0]
