import numpy as np
import pytest

from graphslam import Graph, geometry
from graphslam_frontends.filters import Ekf
from graphslam_frontends.filters.em import EmMapping
from graphslam_frontends.filters.feeding import run_filter
from tests.worlds import simulated


@pytest.mark.parametrize("layered", [pytest.param(False, marks=pytest.mark.long), True])
def test_it_closes_a_loop_on_which_the_ekf_fails(tmp_path, layered):
    graph, points, drive = simulated(tmp_path, landmarks=24, range_m=6, drift=2.5, seed=2)
    ekf, em = run_filter(Ekf(), graph), EmMapping(graph, layered=layered).run()
    end = geometry.between(drive.truth[0], drive.truth[-1])
    assert np.hypot(*(ekf.poses[-1] - end)[:2]) > 5 and len(ekf.landmarks) > 35
    assert np.hypot(*(em.poses[-1] - end)[:2]) < 0.5 and len(em.landmarks) == 24
    placed = geometry.transform(geometry.align(drive.truth[:, :2], em.poses[:, :2]), em.landmarks)
    assert np.linalg.norm(placed[:, None] - points, axis=2).min(axis=0).max() < 1


@pytest.mark.long
def test_compare_runs_it_on_request(cli_json, tmp_path):
    cli_json("simulate", "-o", tmp_path, "--landmarks", 12, "--max-range", 6, "--drift", 2)
    forms = "--em", "plain", "--em", "layered"
    methods = cli_json("compare", tmp_path, "-o", tmp_path / "out", *forms)["methods"]
    for name in ("em-plain", "em-layered"):
        assert (methods[name]["path"], methods[name]["landmarks"]) == ("smoothed", 12)
        assert methods[name]["rmse_m"] < 0.5 and (tmp_path / "out" / f"{name}.tum").exists()


@pytest.mark.parametrize(("bearing_rad", "count"), [(0.4, 1), (1.5, 0)])
def test_a_narrow_view_gets_one_warning(bearing_rad, count):
    graph = Graph()
    graph.add_odometry(0, 1, [1, 0, 0], sigmas=0.1)
    graph.add_range_bearing([0, 1], [0, 1], [[3, -bearing_rad], [3, bearing_rad]], sigmas=0.1)
    for layered in (False, True):
        EmMapping(graph, layered=layered)
    assert sum("narrow" in warning for warning in graph.warnings) == count


def test_a_large_log_is_refused_before_any_work(cli_json, tmp_path):
    cli_json("simulate", "-o", tmp_path, "--landmarks", 300, "--drift", 3)
    error = cli_json("compare", tmp_path, "-o", tmp_path / "out", "--em", "plain", status=2)[
        "error"
    ]
    assert "too large for EM mapping" in error and not (tmp_path / "out").exists()
