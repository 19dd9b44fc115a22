import os

import pytest

from graphslam.model.errors import GraphslamError
from graphslam.model.extras import require_open3d


@pytest.fixture(scope="session")
def open3d():
    try:
        return require_open3d()
    except GraphslamError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
