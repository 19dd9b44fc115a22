"""What tests need of the machine, beyond the Python packages that `make test` installs."""

import os

import pytest

from graphslam import GraphslamError
from graphslam.model.extras import require_open3d


def lacking(reason):
    """Skip the test. Under CI, which provides everything, fail it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def load_open3d():
    try:
        return require_open3d()
    except GraphslamError as error:
        return lacking(str(error))
