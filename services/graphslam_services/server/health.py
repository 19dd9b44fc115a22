"""gRPC's health service, which says SERVING only while a robot's batch can be stored."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any

from grpc_health.v1 import health
from grpc_health.v1.health_pb2 import HealthCheckResponse

from graphslam_services.server import metrics

log = logging.getLogger("graphslam.server")


class Health(health.aio.HealthServicer):
    """Each check returns what is wrong, or nothing. The status is the server's and `service`'s."""

    def __init__(self, service: str, checks: Sequence[Callable[[], str]]) -> None:
        super().__init__()
        self._service, self._checks = service, checks
        self._fault, self._updating = "", asyncio.Lock()

    async def Check(self, request: Any, context: Any) -> Any:
        await self.update()
        return await super().Check(request, context)

    async def update(self) -> None:
        async with self._updating:
            before, self._fault = self._fault, "; ".join(filter(None, (c() for c in self._checks)))
            if self._fault and not before:
                log.error("not_serving", extra={"fields": {"message": self._fault}})
            elif before and not self._fault:
                log.warning("serving_again")
            metrics.HEALTHY.set(not self._fault)
            status = HealthCheckResponse.NOT_SERVING if self._fault else HealthCheckResponse.SERVING
            for name in "", self._service:
                await self.set(name, status)
