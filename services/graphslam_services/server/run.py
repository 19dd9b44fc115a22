"""Start the server, and stop it cleanly."""

import asyncio
import ipaddress
import signal
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from graphslam.errors import InputError
from graphslam.v1 import maps_pb2, maps_pb2_grpc
from graphslam_services.server.service import MapService
from graphslam_services.store.database import lock_folder

GRACE_S = 2
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
]


async def run(listen: str, folder: Path, insecure: bool, ready: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM. `ready` gets the address, with the port that was chosen."""
    host, _, port = listen.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16):
        raise InputError(f"--listen is {listen!r}; write it as HOST:PORT, such as 127.0.0.1:7526")
    if not insecure and not _is_loopback(host):
        raise InputError(
            f"anyone who can reach {listen} could read and delete the maps; "
            "listen on 127.0.0.1, or pass --insecure if the network is trusted"
        )
    with closing(lock_folder(folder)), closing(MapService(folder.resolve())) as service:
        server, checks = grpc.aio.server(options=_OPTIONS), health.aio.HealthServicer()
        name = maps_pb2.DESCRIPTOR.services_by_name["MapService"].full_name
        maps_pb2_grpc.add_MapServiceServicer_to_server(service, server)
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        await checks.set(name, health_pb2.HealthCheckResponse.SERVING)
        reflection.enable_server_reflection(
            [name, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        try:
            bound = server.add_insecure_port(listen)
        except RuntimeError:
            raise InputError(
                f"cannot listen on {listen}: the port is in use, or the host is not this machine; "
                "choose another --listen"
            ) from None
        stopping = asyncio.Event()
        for request in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(request, stopping.set)
        await server.start()
        ready(f"{host}:{bound}")
        await stopping.wait()
        await checks.enter_graceful_shutdown()
        await server.stop(GRACE_S)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
