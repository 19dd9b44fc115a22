"""Where users of other tools come to grief, and no other test here goes."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, Kind, geometry
from graphslam_frontends.simulation import Scenario, simulate, write_log
from tests.commands import run
from tests.worlds import chain, random_poses, world

UNIT = "1 0 0 1 0 1"


@pytest.fixture
def file(tmp_path):
    def write(*lines, name="in.g2o"):
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    return write


@pytest.mark.parametrize("extension", ["g2o", "graph", "json", "slam"])
def test_each_entry_of_spatial_information_survives_write_and_read(tmp_path, extension):
    upper = np.zeros((6, 6))
    upper[np.triu_indices(6)] = np.arange(1, 22)
    information = upper + upper.T + 200 * np.eye(6)
    graph = Graph(3)
    graph.add_odometry(0, 1, [1, 2, 3, 0.1, 0.2, 0.3, 0.9], information=information)
    graphslam.write(graph, tmp_path / f"out.{extension}")
    (table,) = graphslam.read(tmp_path / f"out.{extension}").factors.values()
    assert_allclose(table.information[0], information, rtol=1e-9)


def test_edges_that_all_lack_information_get_the_identity_and_a_warning(file):
    graph = graphslam.read(file("EDGE_SE2 0 1 1 0 0", "EDGE_SE2 1 2 1 0 0"))
    assert_allclose(graph.factors[Kind.ODOMETRY].information, [np.eye(3)] * 2)
    assert "the identity is assumed" in graph.warnings[0]


def test_files_have_decimal_points_where_the_locale_has_commas(tmp_path):
    command = ["localedef", "-i", "de_DE", "-f", "ISO-8859-1", tmp_path / "de_DE"]
    if not shutil.which(command[0]) or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("a German locale cannot be built here; install Debian's package `locales`")
    graph = chain(1, length=0.5)
    graph.add_poses([0, 1], [[0, 0, 0], [0.5, 0, 0]], stamps=[0.25, 0.75])
    graphslam.write(graph, tmp_path / "in.slam")
    names = [f"out.{extension}" for extension in ("g2o", "graph", "tum", "kitti", "csv", "json")]
    code = f"""
import locale, graphslam
locale.setlocale(locale.LC_ALL, "de_DE")
assert locale.str(0.5) == "0,5"
for name in {names}:
    graphslam.write(graphslam.read("in.slam"), name)
"""
    environment = os.environ | {"LOCPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    for name in names:
        german = (tmp_path / name).read_bytes()
        graphslam.write(graph, tmp_path / name)
        assert german == (tmp_path / name).read_bytes()
        assert b"0.5" in german


def test_detached_poses_and_singular_edges_are_named(file):
    path = file(
        "VERTEX_SE2 500 9 9 0",
        f"EDGE_SE2 10 11 1 0 0 {UNIT}",
        "EDGE_SE2 11 12 1 0 0 1 0 0 1 0 0",
    )
    parts, loose = graphslam.optimize(graphslam.read(path)).warnings
    assert "anchored pose 10, pose 500" in parts
    assert "pose 12" in loose
    assert "factor 3" in loose
    assert "factor 2" not in loose


def test_a_solve_reports_its_costs_and_a_diverged_one_saves_nothing(file, tmp_path, monkeypatch):
    path = file(f"EDGE_SE2 0 1 1 0 0 {UNIT}", f"EDGE_SE2 0 1 3 0 0 {UNIT}")
    report = run("optimize", path, "-o", tmp_path / "good.g2o")
    assert "4 -> 2" in report
    assert "converged: " in report

    # The limits on a graph's numbers keep its cost finite, so divergence has to be staged.
    good = graphslam.optimize(graphslam.read(path))
    summary = replace(good.summary, termination=graphslam.Termination.DIVERGED)
    monkeypatch.setattr(
        "graphslam.engines.optimize", lambda *_, **__: replace(good, summary=summary)
    )
    assert "diverged" in run("optimize", path, "-o", tmp_path / "bad.g2o", status=1)
    assert not (tmp_path / "bad.g2o").exists()


@pytest.mark.parametrize("engine", ["eif", "gtsam"])
def test_a_spatial_chain_without_loops_has_finite_covariances(rng, engine):
    graph = Graph(3)
    graph.add_odometry(range(4), range(1, 5), random_poses(rng, 3, 4), sigmas=0.1)
    covariances = graphslam.optimize(graph, engine=engine).pose_covariances()
    assert np.isfinite(covariances).all()
    assert_allclose(np.trace(covariances[:, 3:, 3:], axis1=1, axis2=2), 0.03 * np.arange(5))


@pytest.mark.parametrize("robust", [False, True])
def test_true_loops_are_kept_despite_heavy_drift(rng, robust):
    graph, steps = Graph(), np.arange(419)
    turns = 2 * np.pi / 400 + rng.normal(0.002, 0.04, len(steps))
    graph.add_odometry(steps, steps + 1, [[1, 0, turn] for turn in turns], sigmas=0.04)
    graph.add_relative_pose(steps[:20:4], steps[:20:4] + 400, [0, 0, 0], sigmas=0.05)
    result = graphslam.optimize(graph, robust=robust)
    assert np.hypot(*result.initial.poses.at(400)[:2]) > 30
    assert np.hypot(*result.poses.at(400)[:2]) < 0.2
    assert result.rejected == []


def test_each_dropped_edge_is_listed_with_its_residual():
    graph = chain(30)
    graph.add_relative_pose(range(10), range(20, 30), [20, 0, 0], sigmas=0.1)
    false = graph.add_relative_pose([2, 9], [12, 29], [[10, 40, 0], [-30, 0, 0]], sigmas=0.1)
    rejected = graphslam.optimize(graph, robust=True).rejected
    assert [rejection.id for rejection in rejected] == false.tolist()
    assert_allclose([rejection.chi2 for rejection in rejected], [400**2, 500**2])
    assert "misses the solution by 40 m" in rejected[0].reason


@pytest.mark.parametrize("extension", ["g2o", "json"])
def test_a_graph_need_not_be_numbered_along_its_edges(file, tmp_path, extension):
    graph = graphslam.read(file(f"EDGE_SE2 0 2 1 0 0 {UNIT}", f"EDGE_SE2 2 1 1 0 0 {UNIT}"))
    graphslam.write(graph, tmp_path / f"out.{extension}")
    for each in graph, graphslam.read(tmp_path / f"out.{extension}"):
        result = graphslam.optimize(each)
        assert_allclose(result.poses.values[:, 0], [0, 2, 1], atol=1e-9)
        assert result.warnings == []


def test_a_kill_in_mid_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "map.slam"
    graphslam.write(chain(3), path)
    code = f"""
import os, zipfile, graphslam
graph = graphslam.read({str(path)!r})
graph.add_odometry(3, 4, [1, 0, 0], sigmas=0.1)
zipfile.ZipFile.close = lambda _: os.kill(os.getpid(), {signal.SIGKILL:d})
graphslam.write(graph, {str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 2  # the other is what it had begun to write
    assert graphslam.read(path).factor_count == 3


def test_maps_without_overlap_are_joined_only_by_a_given_transform(rng, tmp_path):
    maps = [world(rng, 2, [Kind.RELATIVE_POSE])[0] for _ in range(3)]
    paths = [tmp_path / f"{name}.g2o" for name in "abc"]
    for graph, path in zip(maps, paths, strict=True):
        graphslam.write(graph, path)
    merge = "merge", *paths, "-o", tmp_path / "site.slam", "--json"
    for options, joined in ([], [False] * 3), (["--transform", "2=5,6,1"], [True, True, False]):
        printed = run(*merge, *options)
        assert [entry["joined"] for entry in json.loads(printed.splitlines()[-1])["maps"]] == joined
        assert "is not joined" in printed
        poses = graphslam.read(tmp_path / "site.slam").poses.values
        assert_allclose(poses[60:], graphslam.optimize(maps[2]).poses.values, atol=1e-4)
    assert_allclose(poses[30], [5, 6, 1], atol=1e-6)


def test_merged_maps_are_saved_extended_and_localised_in(tmp_path):
    points, drives = simulate(Scenario(robots=2, laps=1, landmarks=30))
    for name, drive in zip("ab", drives, strict=True):
        (tmp_path / name).mkdir()
        write_log(drive, points, tmp_path / name, labelled=True)
    site, path = tmp_path / "site.slam", tmp_path / "b.tum"
    run("merge", tmp_path / "a", tmp_path / "b", "--shared-landmarks", "-o", site)
    graph = graphslam.read(site)
    last = int(graph.poses.ids[-1])
    graph.add_odometry(last, last + 1, [1, 0, 0], sigmas=0.1)
    graphslam.write(extended := graphslam.optimize(graph), site)
    assert (extended.warnings, len(extended.landmarks)) == ([], 30)
    run("localize", tmp_path / "b", "--map", site, "--method", "ekf", "-o", path)
    expected = geometry.between(drives[0].truth[0], drives[1].truth[-1])
    assert_allclose(np.loadtxt(path)[-1, 1:3], expected[:2], atol=0.5)


def test_an_evaluation_says_how_many_rows_match_and_when_none_do(tmp_path):
    times = np.arange(10.0)
    poses = geometry.to_3d(np.column_stack([np.cos(times), np.sin(times), times]))
    for name, start in ("truth", 100), ("path", 103), ("late", 500):
        np.savetxt(tmp_path / name, np.column_stack([start + times, poses]))
    text = run("evaluate", tmp_path / "path", tmp_path / "truth")
    assert text.split()[:4] == ["matched", "7", "total", "10"]
    text = run("evaluate", tmp_path / "late", tmp_path / "truth", status=2)
    assert "500.000000 to 509.000000, the truth 100.000000 to 109.000000" in text
