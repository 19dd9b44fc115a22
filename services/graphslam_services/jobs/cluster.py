"""A Dask cluster as an executor that never waits in silence, nor for ever."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from graphslam.model.errors import GraphslamError, InputError
from graphslam.model.extras import require

T = TypeVar("T")

PATIENCE_VARIABLE = "GRAPHSLAM_CLUSTER_PATIENCE_S"
PATIENCE_S = 30.0  # with no worker, or no answer; a worker that crashed is back in seconds
_CONNECT_S = 10.0  # a scheduler that runs answers at once, so a wrong address need not take longer
_CLOSE_S = 2.0  # for the goodbye, which a scheduler that hangs never answers
_POLL_S = 0.5  # between two counts of the workers


class ClusterError(GraphslamError):
    """The cluster can do no work, through no fault of any task."""


def require_dask() -> Any:
    return require("distributed", "cluster", "--scheduler")


def patience_s() -> float:
    text = os.environ.get(PATIENCE_VARIABLE, str(PATIENCE_S))
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"{PATIENCE_VARIABLE} is {text!r}; set it to a number of seconds above 0")


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a `distributed.Client`."""
    distributed = require_dask()
    dask_log = logging.getLogger("distributed")  # it prints tracebacks of what we report in words
    dask_log.handlers, dask_log.propagate = [logging.NullHandler()], False
    try:
        timeout_s = min(_CONNECT_S, patience_s())
        client = distributed.Client(address, timeout=timeout_s, set_as_default=False)
    except InputError:
        raise
    except Exception as error:  # Dask has no class of its own for an address that it cannot use
        raise ClusterError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=_CLOSE_S)


@contextmanager
def open_cluster(address: str, tell: Callable[[str], object]) -> Iterator["Cluster"]:
    """`tell` hears, on another thread, each time that work begins to wait for a worker."""
    with connected(address) as client, Cluster(client, address, tell) as cluster:
        yield cluster


class Cluster(Executor):
    """Every future ends, and any failure is a `GraphslamError`.

    Dask's own futures wait for ever for a worker, or for a scheduler that hangs. So a thread counts
    the workers, and fails all work with a `ClusterError` once its patience has run out.
    """

    def __init__(self, client: Any, address: str, tell: Callable[[str], object]) -> None:
        self.is_waiting = False
        """Whether there is work, and no worker."""
        self._client, self._address, self._tell = client, address, tell
        self._executor, self._patience_s = client.get_executor(pure=False), patience_s()
        self._pending: set[Future[Any]] = set()
        self._failure: ClusterError | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, task: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        ours = Future[T]()
        with self._lock:
            if self._failure:
                raise self._failure
            self._pending.add(ours)
        try:
            theirs = self._executor.submit(task, *arguments, **options)
        except Exception:
            if self._client.status == "running":
                raise
            self._fail(self._gone())
        else:
            theirs.add_done_callback(partial(self._pass_on, ours))
        return ours

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop watching. The scheduler drops the tasks when their client closes."""
        self._closed.set()

    def _pass_on(self, ours: Future[Any], theirs: Future[Any]) -> None:
        if theirs.cancelled() or (theirs.exception() and self._client.status != "running"):
            self._fail(self._gone())
            return
        with self._lock:
            self._pending.discard(ours)
        with suppress(InvalidStateError):  # it has failed already
            if (error := theirs.exception()) is None:
                ours.set_result(theirs.result())
            elif isinstance(error, GraphslamError):
                ours.set_exception(error)
            else:
                advice = "check the workers' logs, and that each machine has this graphslam"
                ours.set_exception(GraphslamError(f"a worker failed with {error!r:.300}; {advice}"))

    def _watch(self) -> None:
        waiting_since = 0.0
        while not (self._failure or self._closed.wait(_POLL_S)):
            try:
                count = self._client.scheduler.ncores
                workers = self._client.sync(count, callback_timeout=self._patience_s)
            except Exception:
                self._fail(self._gone())
                return
            was_waiting, self.is_waiting = self.is_waiting, bool(self._pending) and not workers
            if self.is_waiting and not was_waiting:
                waiting_since = time.monotonic()
                self._tell(f"{self._no_workers()}; waiting up to {self._patience_s:g} s for one")
            elif self.is_waiting and time.monotonic() - waiting_since > self._patience_s:
                self._fail(
                    f"{self._no_workers()}; start one with `dask worker {self._address}`, or set "
                    f"{PATIENCE_VARIABLE} to wait longer than {self._patience_s:g} s"
                )

    def _no_workers(self) -> str:
        return f"the Dask scheduler at {self._address} has no workers"

    def _gone(self) -> str:
        return f"the Dask scheduler at {self._address} stopped answering; restart it, and try again"

    def _fail(self, message: str) -> None:
        with self._lock:
            self._failure = self._failure or ClusterError(message)
            pending, self._pending = self._pending, set()
        for future in pending:
            with suppress(InvalidStateError):  # its caller has cancelled it
                future.set_exception(self._failure)
