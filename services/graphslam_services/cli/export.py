"""`graphslam export`."""

from typing import Annotated

import typer

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import (
    PATIENCE_S,
    JsonFlag,
    MapName,
    Outputs,
    Server,
    deliver,
    progress_bar,
)


def export(
    name: MapName,
    outputs: Outputs,
    server: Server = DEFAULT_ADDRESS,
    optimize: Annotated[
        bool, typer.Option("--optimize", help="Solve first. A map with no estimate always is.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a map of the service to files.

    Example: graphslam export --map intel --optimize -o solved.g2o
    """
    from graphslam.client import Client
    from graphslam.formats import check_writable

    for output in outputs:
        check_writable(output)
    with Client(server, patience_s=PATIENCE_S) as client, progress_bar("Exporting") as show:
        if optimize or client.get_map(name).summary is None:
            show(0, "optimising")
            client.optimize(name)
        show(0, "downloading")
        result = client.result(name)
    deliver(result, outputs, as_json)
