import pickle

import numba
import pytest

from graphslam.compiled import kernel

OF_A_LOST_MODULE = pickle.dumps(numba.__version__) + b"cgraphslam.lost\nTask\n."


def double(number):
    return 2 * number


@pytest.mark.parametrize("content", [b"", OF_A_LOST_MODULE])
def test_a_cache_that_cannot_be_read_is_made_anew(tmp_path, monkeypatch, content):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(double)(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(content)
    assert kernel(double)(3) == 6
    again = kernel(double)
    assert again(4) == 8 and again.stats.cache_hits
