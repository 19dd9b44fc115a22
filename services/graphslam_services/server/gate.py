"""What every call passes through: the token, the limits, and failures as gRPC statuses."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager
from typing import Any

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from graphslam_services.limits import Limits
from graphslam_services.refusals import Refusal, as_refusal, invalid
from graphslam_services.server import metrics
from graphslam_services.server.scopes import ANYONE, Scope
from graphslam_services.server.tokens import Tokens, bearer

LONGEST_MESSAGE = 600  # bytes: larger details would reach the client as RESOURCE_EXHAUSTED

log = logging.getLogger("graphslam.server")


class Caller:
    """The token is looked up for each request, so that revoking it ends a stream too."""

    def __init__(self, tokens: Tokens | None, context: Any) -> None:
        self._tokens = tokens
        header = next((v for k, v in context.invocation_metadata() if k == "authorization"), "")
        self._token = bearer(header)
        self.name = self.scope.holder if tokens else context.peer().rpartition(":")[0]

    @property
    def scope(self) -> Scope:
        return self._tokens.scope(self._token) if self._tokens else ANYONE


class Gate:
    def __init__(self, tokens: Tokens | None, limits: Limits) -> None:
        self._tokens, self._limits = tokens, limits
        self._streams, self._second = 0, 0
        self._requests: dict[str, int] = {}
        metrics.STREAMS.set_function(lambda: self._streams)

    def handlers(self, service: ServiceDescriptor, *servicers: object) -> Any:
        """Serve each RPC by the servicers' method of its name, which takes (request, caller)."""
        handlers = {}
        for method in service.methods:
            (answer,) = (getattr(s, method.name) for s in servicers if hasattr(s, method.name))
            handlers[method.name] = self._handler(method, answer)
        return grpc.method_handlers_generic_handler(service.full_name, handlers)

    def _handler(self, method: MethodDescriptor, answer: Callable[[Any, Caller], Any]) -> Any:
        # gRPC would answer bytes that do not parse with INTERNAL, so it is given no parser.
        request_type = message_factory.GetMessageClass(method.input_type)

        def parsed(data: bytes, caller: Caller) -> Any:
            self._count(caller)
            try:
                return request_type.FromString(data)
            except DecodeError:
                raise invalid(f"the request is no {method.input_type.full_name}") from None

        async def each_parsed(context: Any, caller: Caller) -> AsyncIterator[Any]:
            while (data := await context.read()) is not grpc.aio.EOF:
                yield parsed(data, caller)

        async def serve(given: Any, context: Any) -> Any:
            async with self._call(method, context) as caller:
                streams = method.client_streaming
                request = each_parsed(context, caller) if streams else parsed(given, caller)
                if not method.server_streaming:
                    return _serialized(await answer(request, caller))
                async with aclosing(answer(request, caller)) as replies:
                    async for reply in replies:
                        await context.write(_serialized(reply))
            return None

        ends = (
            "stream" if s else "unary" for s in (method.client_streaming, method.server_streaming)
        )
        return getattr(grpc, f"{'_'.join(ends)}_rpc_method_handler")(serve)

    def _count(self, caller: Caller) -> None:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._requests = second, {}
        self._requests[caller.name] = count = self._requests.get(caller.name, 0) + 1
        self._limits.check("requests_per_s", count)

    @asynccontextmanager
    async def _call(self, method: MethodDescriptor, context: Any) -> AsyncIterator[Caller]:
        is_stream, code = method.client_streaming or method.server_streaming, "OK"
        fields = {"method": method.name, "peer": context.peer()}
        self._streams += is_stream
        try:
            caller = Caller(self._tokens, context)
            fields["caller"] = caller.name
            self._limits.check("streams", self._streams * is_stream)
            yield caller
        except asyncio.CancelledError:
            code = "CANCELLED"
            raise
        except Exception as error:
            if context.done() or isinstance(error, grpc.aio.BaseError):  # the client has gone
                code = "CANCELLED"
                return
            if not (refusal := as_refusal(error)):
                log.exception("call_failed", extra={"fields": fields})
                refusal = Refusal("INTERNAL", "BUG", f"{error!r}; please report this")
            code = refusal.code
            level = logging.WARNING if refusal.reason.startswith("STORE") else logging.INFO
            log.log(level, "refused", extra={"fields": fields | {"reason": refusal.reason}})
            await context.abort(*_status(refusal))
        finally:
            self._streams -= is_stream
            metrics.CALLS.labels(method.name, code).inc()
            log.debug("call_ended", extra={"fields": fields | {"code": code}})


def _serialized(reply: Any) -> bytes:
    return reply if isinstance(reply, bytes) else reply.SerializeToString()


def _status(refusal: Refusal) -> tuple[Any, ...]:
    message = refusal.message.encode()[:LONGEST_MESSAGE].decode(errors="ignore")
    status = status_pb2.Status(code=grpc.StatusCode[refusal.code].value[0], message=message)
    status.details.add().Pack(
        error_details_pb2.ErrorInfo(reason=refusal.reason, domain="graphslam")
    )
    reply = rpc_status.to_status(status)
    return reply.code, reply.details, reply.trailing_metadata
