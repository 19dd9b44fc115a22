"""Calls that wait out a server's restart, and errors in the user's terms."""

import time
from collections.abc import Iterator
from typing import Any

import grpc

from graphslam.errors import GraphslamError, InputError
from graphslam.v1.maps_pb2_grpc import MapServiceStub

_OPTIONS = [
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.enable_http_proxy", 0),
]
_CALLER_FAULTS = {"INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "FAILED_PRECONDITION"}


class ServiceError(GraphslamError):
    """A call failed. `code` is the name of its gRPC status, such as "UNAVAILABLE"."""

    def __init__(self, message: str, code: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.code = code


class RequestError(ServiceError, InputError):
    """The server refused a request, and changed nothing."""


class Connection:
    def __init__(self, address: str, patience_s: float) -> None:
        self._address, self._patience_s = address, patience_s
        self._channel = grpc.insecure_channel(address, _OPTIONS)
        self._stub = MapServiceStub(self._channel)

    def close(self) -> None:
        self._channel.close()

    def call(self, method: str, request: Any) -> Any:
        """Call, and call again while the server is away. No RPC does harm when repeated."""
        give_up = None
        while True:
            try:
                return getattr(self._stub, method)(request)
            except grpc.RpcError as error:
                code, message = error.code().name, error.details() or ""
            if code not in ("UNAVAILABLE", "CANCELLED"):  # a server that stops cancels its calls
                raise (RequestError if code in _CALLER_FAULTS else ServiceError)(message, code)
            give_up = give_up or time.monotonic() + self._patience_s
            if time.monotonic() >= give_up:
                raise ServiceError(
                    f"no server answers at {self._address}; start one with `graphslam serve`, "
                    "or check the address",
                    "UNAVAILABLE",
                )
            time.sleep(0.1)

    def pages(self, method: str, request: Any) -> Iterator[Any]:
        while True:
            page = self.call(method, request)
            yield page
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token
