"""`graphslam replay`."""

from pathlib import Path
from typing import Annotated

import typer

from graphslam.wire import DEFAULT_ADDRESS, DEFAULT_ROBOT
from graphslam_services.cli.console import (
    Dialect,
    JsonFlag,
    MapName,
    RobustFlag,
    Server,
    progress_bar,
    report,
    warn,
)
from graphslam_services.cli.recordings import read_input

BRIEF_WAIT_S = 2  # before the user is told that the server is away, as with a mistyped address


def replay(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A graph file, a log's folder or a laser log.")
    ],
    name: MapName,
    server: Server = DEFAULT_ADDRESS,
    robot: Annotated[str, typer.Option(help="Whose data this is.")] = DEFAULT_ROBOT,
    rate: Annotated[float | None, typer.Option(help="Poses a second; else at full speed.")] = None,
    robust: RobustFlag = False,
    lifelong: Annotated[bool, typer.Option("--lifelong", help="Let go of repeat visits.")] = False,
    dialect: Dialect = None,
    as_json: JsonFlag = False,
) -> None:
    """Send a recording to the service in time order. Run again, it sends only what is missing.

    Example: graphslam replay intel.g2o --map intel
    """
    from graphslam.client import Client, ServiceError

    graph = read_input(source, dialect)
    with Client(server, patience_s=BRIEF_WAIT_S) as client:
        try:
            client.create_map(name, graph.dimension, exist_ok=True)
        except ServiceError as error:
            if error.code != "UNAVAILABLE":
                raise
            warn([f"waiting a minute more: {error}"])
    with Client(server) as client, progress_bar("Sending", len(graph.poses)) as show:
        info = client.create_map(name, graph.dimension, exist_ok=True)
        if robust > info.robust or lifelong > info.lifelong:
            client.configure(name, robust=robust or None, lifelong=lifelong or None)
        sent = client.replay(
            name, graph, robot=robot, rate=rate, progress=lambda n: show(n, f"{n:,} poses")
        )
    counts = {"poses": len(graph.poses), "factors": graph.factor_count, "batches_sent": sent}
    text = f"Map {name} has all {graph.factor_count:,} factors of {source}; sent {sent} batches"
    report({"map": name, "robot": robot, **counts, "warnings": graph.warnings}, text, as_json)
