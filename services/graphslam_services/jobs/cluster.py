"""The connection to a Dask scheduler."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from graphslam.model.errors import GraphslamError
from graphslam.model.extras import require

PATIENCE_S = 10


def require_dask() -> Any:
    return require("distributed", "cluster", "--scheduler")


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a `distributed.Client`."""
    distributed = require_dask()
    try:
        client = distributed.Client(address, timeout=PATIENCE_S, set_as_default=False)
    except (OSError, ValueError):
        raise GraphslamError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`"
        ) from None
    with client:
        yield client
