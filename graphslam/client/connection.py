"""Calls that wait out a server's restart, and errors in the user's terms."""

import math
import os
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import grpc
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_status import rpc_status

from graphslam.client.tls import TlsFiles
from graphslam.client.watchdog import Watchdog
from graphslam.model.errors import GraphslamError, InputError
from graphslam.v1.maps_pb2_grpc import MapServiceStub

T = TypeVar("T")
File = str | os.PathLike[str] | None

# Between attempts: short enough to hide a restart, and long enough that a fleet is no burden.
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.05, 2.0
_OPTIONS = [
    # A link that drops packets without a word is given up after about 20 s.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
]
_CALLER_FAULTS = {
    "INVALID_ARGUMENT",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "FAILED_PRECONDITION",
    "UNAUTHENTICATED",
    "PERMISSION_DENIED",
}
# When the patience of this thread's next attempt ends, if that attempt is a repeat.
_give_up = ContextVar("give_up", default=math.inf)


class ServiceError(GraphslamError):
    """A call failed.

    `code` is the name of its gRPC status, such as "UNAVAILABLE", and `reason` the server's own.
    """

    def __init__(self, message: str, code: str = "UNKNOWN", reason: str = "") -> None:
        super().__init__(message)
        self.code, self.reason = code, reason
        self._silence_s = 0.0  # before the failure, which has used up as much patience


class RequestError(ServiceError, InputError):
    """The server refused a request, and changed nothing."""


class Cancellation:
    """Ends, from another thread, the calls and pauses that are made under it."""

    current: ContextVar["Cancellation"] = ContextVar("cancellation")

    def __init__(self) -> None:
        self._cancelled = threading.Event()
        self._hooks: list[Callable[[], object]] = []

    @classmethod
    def here(cls) -> "Cancellation":
        return cls.current.get(None) or cls()

    def cancel(self) -> None:
        self._cancelled.set()
        for hook in [*self._hooks]:
            hook()

    def pause(self, seconds: float = 0) -> None:
        if self._cancelled.wait(seconds):
            raise ServiceError("the call was cancelled", "CANCELLED", "BY_CALLER")

    @contextmanager
    def ending(self, hook: Callable[[], object]) -> Iterator[None]:
        """Call the hook on cancellation, or else when the block is left."""
        self._hooks.append(hook)
        try:
            self.pause()
            yield
        finally:
            self._hooks.remove(hook)
            hook()


class Retries:
    """Pauses that grow from one failure to the next, until patience runs out."""

    def __init__(self, patience_s: float, *also: str) -> None:
        self._patience_s, self._reasons = patience_s, {"BUSY", *also}
        self.succeeded()

    def succeeded(self) -> None:
        self._give_up, self._pause_s = 0.0, FIRST_PAUSE_S

    def may_outlast(self, error: ServiceError) -> bool:
        away = error.code in ("UNAVAILABLE", "CANCELLED") and not error.reason
        return away or error.reason in self._reasons

    def wait_after(self, error: ServiceError) -> None:
        """Raise the error unless trying again may help."""
        self._give_up = self._give_up or time.monotonic() + self._patience_s - error._silence_s
        left = self._give_up - time.monotonic()
        if not self.may_outlast(error) or left <= 0:
            raise error
        Cancellation.here().pause(min(left, self._pause_s * random.uniform(0.5, 1)))
        self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S)
        _give_up.set(self._give_up)


class Connection:
    def __init__(
        self, address: str, patience_s: float, token: str | None, ca: File, cert: File, key: File
    ) -> None:
        self.patience_s, self._address = patience_s, address
        token = (os.environ.get("GRAPHSLAM_TOKEN", "") if token is None else token).strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token has odd characters; copy it again from `graphslam token`")
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._files = TlsFiles.of(ca, cert, key)
        self._pems = self._files.read()
        self._tls = any(self._files) or address.startswith("tls://")
        self._opened = ExitStack()
        self._connecting, self._closed = threading.Lock(), False
        self._connect()

    def close(self) -> None:
        with self._connecting:
            self._closed = True
        self._opened.close()

    @contextmanager
    def open(self, method: str, request: Any, timeout_s: float | None = None) -> Iterator[Any]:
        """Make one attempt. Yield a future, or an iterator if the server answers with a stream."""
        start, cancellation = getattr(self._stub, method), Cancellation.here()
        if self._closed:
            raise ServiceError("the client is closed", "CANCELLED", "BY_CALLER")
        start = getattr(start, "future", start)
        call = start(request, timeout=timeout_s, metadata=self._metadata)
        began, give_up = time.monotonic(), _give_up.get()
        _give_up.set(math.inf)
        try:
            with cancellation.ending(call.cancel), self._watchdog.watching(call, began, give_up):
                yield call
        except (grpc.RpcError, grpc.FutureCancelledError):
            cancellation.pause()
            error = self._error(call)
            error._silence_s = 0.0 if error.reason else self._watchdog.silence_s(began)
            raise error from None

    def persist(self, attempt: Callable[[], T]) -> T:
        """Try, and try again while the server is away. No RPC does harm when repeated."""
        retries = Retries(self.patience_s)
        while True:
            try:
                return attempt()
            except ServiceError as error:
                retries.wait_after(error)

    def once(self, method: str, request: Any, timeout_s: float | None = None) -> Any:
        with self.open(method, request, timeout_s) as call:
            return call.result()

    def call(self, method: str, request: Any) -> Any:
        return self.persist(lambda: self.once(method, request))

    def pieces(self, method: str, request: Any) -> list[Any]:
        """Return the whole of an answer that comes as a stream."""

        def download() -> list[Any]:
            with self.open(method, request) as pieces:
                return list(pieces)

        return self.persist(download)

    def pages(self, method: str, request: Any) -> Iterator[Any]:
        while True:
            page = self.call(method, request)
            yield page
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def _connect(self) -> None:
        """Earlier channels stay open, for the calls that other threads are starting on them."""
        if self._tls:
            target = self._address.removeprefix("tls://")
            credentials = grpc.ssl_channel_credentials(*self._pems)
            channel = grpc.secure_channel(target, credentials, _OPTIONS)
        else:
            channel = grpc.insecure_channel(self._address, _OPTIONS)
        self._stub, self._watchdog = MapServiceStub(channel), Watchdog(channel, self.patience_s)
        self._opened.callback(channel.close)
        self._opened.callback(self._watchdog.close)

    def _take_up_renewed_files(self) -> None:
        with self._connecting, suppress(InputError):
            if not self._closed and (pems := self._files.read()) != self._pems:
                self._pems = pems
                self._connect()

    def _error(self, call: Any) -> ServiceError:
        code, message, info = call.code().name, call.details() or "", ErrorInfo()
        if (status := rpc_status.from_call(call)) and status.details:
            status.details[0].Unpack(info)
        if info.reason:
            kind = RequestError if code in _CALLER_FAULTS else ServiceError
            return kind(message, code, info.reason)
        if code == "DEADLINE_EXCEEDED":
            return ServiceError("the time ran out, and the work was stopped; allow more", code)
        # A server that stops cancels its calls, and a link that is cut can end one in any way.
        if code not in ("UNAVAILABLE", "CANCELLED", "INTERNAL", "UNKNOWN"):
            return ServiceError(message, code)
        if self._tls:
            self._take_up_renewed_files()
            if diagnosis := self._files.diagnosis(message):
                return ServiceError(f"TLS with {self._address} failed: {diagnosis}", "UNAVAILABLE")
        hint = (
            f"check the address and the certificates ({message[-160:]})"
            if self._tls
            else "or check the address. For TLS, set GRAPHSLAM_TLS_CA or write tls:// before it"
        )
        message = f"no server answers at {self._address}; start one with `graphslam serve`, {hint}"
        return ServiceError(message, "UNAVAILABLE")


def new_request_id() -> str:
    """Lets the server tell a call's repeat, after a lost answer, from a second call."""
    return uuid.uuid4().hex
