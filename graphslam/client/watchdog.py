"""Ends calls to a server that has gone silent, and lets those to a busy one take their time."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import grpc

# Seconds of silence that end a call: at the least, since a loaded server pauses too; and for a
# caller with no patience, who wants one attempt but a fair one.
LEAST_SILENCE_S, ONE_ATTEMPT_S = 1.0, 10.0
CHECKS = 8  # in that time, so a call ends at most an eighth late
_UNANSWERED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)


class Watchdog:
    """While a call is open, health checks on its connection show whether the server is alive.

    A deadline would end long solves too, and servers allow keep-alive pings only every few seconds.
    """

    def __init__(self, channel: grpc.Channel, patience_s: float) -> None:
        self._check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")
        self._limit_s = max(patience_s, LEAST_SILENCE_S) if patience_s > 0 else ONE_ATTEMPT_S
        self._calls: dict[Any, tuple[float, float]] = {}  # when each began, and when it is due
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._running, self._heard_at = False, -math.inf

    def close(self) -> None:
        self._closed.set()

    def silence_s(self, began: float) -> float:
        """Return for how long the server has not been heard during a call that began then."""
        return time.monotonic() - max(began, self._heard_at)

    @contextmanager
    def watching(self, call: Any, began: float, give_up: float) -> Iterator[None]:
        """Cancel the call after too long a silence, or at `give_up` if it has met nothing else."""
        with self._lock:
            due = min(began + self._limit_s, max(give_up, began + LEAST_SILENCE_S))
            self._calls[call] = began, due
            if not self._running and self._limit_s < math.inf:
                self._running = True
                threading.Thread(target=self._run, name="graphslam watchdog", daemon=True).start()
        try:
            yield
        finally:
            with self._lock:
                del self._calls[call]

    def _run(self) -> None:
        check = None
        while not self._closed.wait(min(self._limit_s / CHECKS, threading.TIMEOUT_MAX)):
            with self._lock:
                calls, self._running = [*self._calls.items()], bool(self._calls)
            if not calls:
                break
            if check is None or check.done():
                with suppress(ValueError):  # the channel has just been closed
                    check = self._check.future(b"")
                    check.add_done_callback(self._note)
                continue
            for call, (began, due) in calls:
                heard_at = self._heard_at
                if time.monotonic() >= (heard_at + self._limit_s if heard_at > began else due):
                    call.cancel()
        if check:
            check.cancel()

    def _note(self, check: Any) -> None:
        if check.code() not in _UNANSWERED:
            self._heard_at = time.monotonic()
