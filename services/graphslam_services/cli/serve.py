"""`graphslam serve`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import DATA_FOLDER, DataFolder, JsonFlag, Scheduler, report


def serve(
    listen: Annotated[str, Option(help="HOST:PORT; port 0 takes a free one.")] = DEFAULT_ADDRESS,
    data: DataFolder = DATA_FOLDER,
    web: Annotated[
        str | None, Option(help="HOST:PORT, or a port on loopback, to show the maps in a browser.")
    ] = None,
    web_host: Annotated[
        list[str] | None, Option(help="A name by which browsers reach that page; may repeat.")
    ] = None,
    tls_cert: Annotated[Path | None, Option(help="The server's certificate, as PEM.")] = None,
    tls_key: Annotated[Path | None, Option(help="Its private key.")] = None,
    client_ca: Annotated[
        Path | None, Option(help="Admit only clients that this CA signed.")
    ] = None,
    tokens: Annotated[Path | None, Option(help="A file made by `graphslam token`.")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without TLS and authentication.")
    ] = False,
    metrics: Annotated[str | None, Option(help="HOST:PORT for Prometheus.")] = None,
    limit: Annotated[
        list[str] | None, Option(help="NAME=N, as in streams=100; may repeat.")
    ] = None,
    scheduler: Scheduler = None,
    log_level: Annotated[str, Option(help="debug, info, warning or error.")] = "info",
    as_json: JsonFlag = False,
) -> None:
    """Run the gRPC service until it is interrupted.

    Example: graphslam serve --data maps --web 127.0.0.1:7527
    """
    import asyncio

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # failures get a message of ours
    from graphslam_services.addresses import with_host
    from graphslam_services.limits import Limits
    from graphslam_services.logs import start_logging
    from graphslam_services.server.network import Network
    from graphslam_services.server.run import run

    def ready(address: str, metrics: str | None, web: str | None) -> None:
        text = f"Serving {data} on {address}" + (f", metrics on {metrics}" if metrics else "")
        text += f"\nSee the maps at {web}" if web else ""
        fields = {"address": address, "metrics": metrics, "web": web, "data": str(data)}
        report(fields, text, as_json)

    start_logging(log_level)
    web = web and with_host(web)
    network = Network(
        listen, metrics, tls_cert, tls_key, client_ca, tokens, insecure, web, web_host or ()
    )
    asyncio.run(run(network, data, Limits.parse(limit or ()), scheduler, ready))
