"""Why a request is turned down."""

import sqlite3

from graphslam.model.errors import GraphslamError, InputError


class Refusal(GraphslamError):
    """`code` names a gRPC status, and `reason` is the constant that programs can test."""

    def __init__(self, code: str, reason: str, message: str) -> None:
        super().__init__(code, reason, message)
        self.code, self.reason, self.message = code, reason, message

    def __str__(self) -> str:
        return self.message


def invalid(message: str) -> Refusal:
    return Refusal("INVALID_ARGUMENT", "BAD_REQUEST", message)


def check_request_id(request_id: str) -> None:
    if len(request_id) > 64:
        raise invalid("request_id has over 64 characters; use a UUID")


def damaged(fault: object) -> Refusal:
    message = f"the store is damaged ({fault}); restore it from a backup"
    return Refusal("DATA_LOSS", "STORE_DAMAGED", message)


def as_refusal(error: BaseException) -> Refusal | None:
    """Return None for a failure that was not foreseen."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, InputError):
        return invalid(str(error))
    if isinstance(error, sqlite3.OperationalError | OSError):
        message = f"the server cannot write ({error}); nothing was changed. Free some of its disk"
        return Refusal("RESOURCE_EXHAUSTED", "STORE_FAILED", message)
    if type(error) is sqlite3.DatabaseError:
        return damaged(error)
    if isinstance(error, MemoryError):
        return Refusal("RESOURCE_EXHAUSTED", "WORKER_DIED", "the server is out of memory")
    return None
