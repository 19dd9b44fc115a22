import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets beside the checkout."""
    if not (SHARED / "data").is_dir():
        reason = "the public data sets are not in ../shared/data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED / "data"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def cli():
    """Run the `graphslam` command as a child process, and check how it ends."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "graphslam_services", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def referee(data):
    """Score files with the independent script that comes with the data."""

    def score(*arguments):
        command = [sys.executable, SHARED / "referee.py", *arguments]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    return score
