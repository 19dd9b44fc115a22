"""Failures as gRPC statuses with an ErrorInfo."""

import functools
import sqlite3
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from graphslam.errors import InputError
from graphslam_services.refusals import Refusal

LONGEST_MESSAGE = 600  # larger details would reach the client as RESOURCE_EXHAUSTED


def invalid(message: str) -> Refusal:
    return Refusal("INVALID_ARGUMENT", "BAD_REQUEST", message)


def rpc(handler: Callable[[Any, Any], Awaitable[Any]]) -> Callable[[Any, Any, Any], Awaitable[Any]]:
    """Make a servicer's method of a handler that takes the request alone, and raises to refuse."""

    @functools.wraps(handler)
    async def method(service: Any, request: Any, context: Any) -> Any:
        try:
            return await handler(service, request)
        except Refusal as error:
            refusal = error
        except InputError as error:
            refusal = invalid(str(error))
        except sqlite3.OperationalError as error:
            message = f"the store failed: {error}; nothing was changed. Check the server's disk"
            refusal = Refusal("RESOURCE_EXHAUSTED", "STORE_FAILED", message)
        status = status_pb2.Status(
            code=grpc.StatusCode[refusal.code].value[0], message=refusal.message[:LONGEST_MESSAGE]
        )
        status.details.add().Pack(
            error_details_pb2.ErrorInfo(reason=refusal.reason, domain="graphslam")
        )
        reply = rpc_status.to_status(status)
        return await context.abort(reply.code, reply.details, reply.trailing_metadata)

    return method
