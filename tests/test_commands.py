import json
import os
import subprocess
import sys

import pytest


@pytest.mark.long
def test_demo_on_a_machine_that_has_compiled_nothing(cli, tmp_path):
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = cli("demo", "--json", "-o", tmp_path / "out", env=cold)
    assert (done.stderr.count("Compiling once"), "{" in done.stderr) == (1, False), done.stderr
    report = json.loads(done.stdout)
    assert report["chi2"] == pytest.approx(6184.12, rel=1e-5)
    assert (report["poses"], report["landmarks"], report["factors"]) == (6969, 151, 10608)
    assert (tmp_path / "out" / "victoria_park.png").stat().st_size > 50_000
    assert len((tmp_path / "out" / "ekf.tum").read_text().splitlines()) == 6969


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("optimize missing.g2o -o out.g2o", "missing.g2o: No such file"),
        ("optimize in.g2o -o out.xyz", "end the name in .g2o"),
        ("optimize in.g2o -o nowhere/out.g2o", "no folder nowhere"),
        ("optimize in.g2o -o out.g2o --engine ceres", "choose from eif, gtsam"),
        ("serve --listen 7526", "HOST:PORT"),
        ("serve --listen 0.0.0.0:0", "--insecure"),
        ("serve --listen 127.0.0.1:0 --data in.g2o", "choose another --data"),
    ],
)
def test_mistakes_exit_with_2_and_say_the_cure(cli, tmp_path, arguments, message):
    (tmp_path / "in.g2o").write_text("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1")
    done = cli(*arguments.split(), "--json", status=2, cwd=tmp_path)
    assert message in done.stderr
    assert message in json.loads(done.stdout)["error"]
    assert [path.name for path in tmp_path.iterdir()] == ["in.g2o"]


def test_the_client_imports_no_solver():
    code = "import graphslam.client, sys; print({'numba', 'scipy', 'gtsam'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
