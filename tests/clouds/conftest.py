import pytest

from tests.requirements import load_open3d


@pytest.fixture(scope="session")
def open3d():
    return load_open3d()
