"""Start the server, and stop it cleanly."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from graphslam.v1 import maps_pb2
from graphslam_services.jobs.cluster import require_dask
from graphslam_services.limits import Limits
from graphslam_services.server.backend import Backend
from graphslam_services.server.catalogue import Catalogue
from graphslam_services.server.estimates import Estimates
from graphslam_services.server.gate import Gate
from graphslam_services.server.health import Health
from graphslam_services.server.ingest import Ingest
from graphslam_services.server.jobs import Jobs
from graphslam_services.server.landmarks import LandmarkRequests
from graphslam_services.server.localization import Localization
from graphslam_services.server.network import Network
from graphslam_services.server.tokens import Tokens
from graphslam_services.server.web import live_site
from graphslam_services.store.database import lock_folder

GRACE_S = 1  # for calls to end when the server stops; clients repeat those that are cut off
INSPECTION_S = 1.0  # between looks at the certificates and the health, which both cost little
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 4_000),
]

log = logging.getLogger("graphslam.server")


async def run(
    network: Network,
    folder: Path,
    limits: Limits,
    scheduler: str | None,
    ready: Callable[[str, str | None, str | None], None],
) -> None:
    """Serve until SIGINT or SIGTERM. `ready` is told where the service, metrics and page are."""
    tokens = Tokens(network.tokens) if network.tokens else None
    gate = Gate(tokens, limits)
    if scheduler:
        require_dask()
    stopping = asyncio.Event()
    for request in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(request, stopping.set)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, network, tokens)
    with ExitStack() as stack:
        stack.enter_context(closing(lock_folder(folder)))
        backend = stack.enter_context(closing(Backend(folder.resolve(), limits)))
        service = maps_pb2.DESCRIPTOR.services_by_name["MapService"]
        mirror = reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"]
        names = [service.full_name, health.SERVICE_NAME, mirror.full_name]
        jobs = Jobs(backend, scheduler)
        handlers = [
            gate.handlers(
                service,
                Catalogue(backend),
                Ingest(backend),
                Estimates(backend),
                LandmarkRequests(backend),
                Localization(backend),
                jobs,
            ),
            gate.handlers(mirror, reflection.aio.ReflectionServicer(names)),
        ]
        server = grpc.aio.server(handlers=handlers, options=_OPTIONS)
        checks = Health(
            service.full_name, [part.fault for part in (backend.upkeep, tokens) if part]
        )
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        await checks.update()
        stack.callback(asyncio.create_task(_inspect(network, checks)).cancel)
        address, metrics = network.bind(server), network.serve_metrics()
        web = stack.enter_context(live_site(network, backend, tokens))
        sys.setswitchinterval(0.001)  # the writer's thread and the event loop take turns often
        gc.freeze()
        await jobs.resume()
        await server.start()
        log.info("serving", extra={"fields": {"address": address, "tls": bool(network.cert)}})
        ready(address, metrics, web)
        await stopping.wait()
        log.info("stopping")
        await checks.enter_graceful_shutdown()
        await server.stop(GRACE_S)
        jobs.close()


def _reload(network: Network, tokens: Tokens | None) -> None:
    """Do at once what would happen within a second anyway."""
    if network.certificates:
        network.certificates.reload()
    if tokens:
        tokens.reload()
    log.info("reloaded")


async def _inspect(network: Network, checks: Health) -> None:
    while True:
        await asyncio.sleep(INSPECTION_S)
        if network.certificates:
            network.certificates.reload()
        await checks.update()
