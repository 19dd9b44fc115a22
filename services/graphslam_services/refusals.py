"""Why a request is turned down."""

from graphslam.errors import GraphslamError


class Refusal(GraphslamError):
    """`code` names a gRPC status, and `reason` is the constant that programs can test."""

    def __init__(self, code: str, reason: str, message: str) -> None:
        super().__init__(code, reason, message)
        self.code, self.reason, self.message = code, reason, message

    def __str__(self) -> str:
        return self.message
