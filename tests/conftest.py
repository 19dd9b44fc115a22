import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings

from graphslam_services.server.child import child_server
from tests.commands import run as run_here
from tests.requirements import lacking

# For the many child processes, which would each compile our sources, and start threads that spin.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"
HANG_S = 1200  # only keeps a failure from hanging; a busy machine may take minutes to compile

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Every run on a public data set is long. The small `cases` are not."""
    for item in items:
        if "data" in item.fixturenames and "cases" not in item.fixturenames:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets beside the checkout."""
    if not (SHARED / "data").is_dir():
        lacking("the public data sets are not in ../shared/data")
    return SHARED / "data"


@pytest.fixture(scope="session")
def cases(data):
    """The small inputs with known answers that come with the data."""
    return data.parent / "cases"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def cli():
    """Run the `graphslam` command as a child process, and check how it ends."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "graphslam_services", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=HANG_S, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def cli_json():
    """Run the command with --json in this process, which is far cheaper, and return its report."""

    def report(*arguments, status=0):
        return json.loads(run_here(*arguments, "--json", status=status).splitlines()[-1])

    return report


@pytest.fixture(scope="session")
def address(tmp_path_factory):
    """A server that tests share. Each gives its maps names of their own."""
    with child_server(tmp_path_factory.mktemp("data")) as server:
        yield server.address


@pytest.fixture(scope="session")
def referee(data):
    """Score files with the independent script that comes with the data."""
    scorers = runpy.run_path(str(SHARED / "referee.py"))
    return lambda command, *paths: scorers[command](*map(str, paths))
