"""`graphslam serve`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import JsonFlag, report


def serve(
    listen: Annotated[
        str, typer.Option(help="HOST:PORT; port 0 takes a free one.")
    ] = DEFAULT_ADDRESS,
    data: Annotated[Path, typer.Option(help="The folder for the maps.")] = Path("graphslam-data"),
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback, open to anyone.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run the gRPC service until it is interrupted.

    Example: graphslam serve --data maps
    """
    import asyncio

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # failures get a message of ours
    from graphslam_services.server.run import run

    def ready(address: str) -> None:
        report({"address": address, "data": str(data)}, f"Serving {data} on {address}", as_json)

    asyncio.run(run(listen, data, insecure, ready))
