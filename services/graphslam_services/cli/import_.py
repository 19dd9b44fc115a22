"""`graphslam import`."""

from pathlib import Path
from typing import Annotated

import typer

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import PATIENCE_S, JsonFlag, MapName, Server, report


def import_(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="A .slam file.")],
    name: MapName,
    server: Server = DEFAULT_ADDRESS,
    as_json: JsonFlag = False,
) -> None:
    """Make a new map in the service from a .slam file. Other files go in by `replay`.

    Example: graphslam import yard.slam --map yard
    """
    from graphslam.client import Client

    with Client(server, patience_s=PATIENCE_S) as client:
        info = client.import_map(name, source)
    text = f"Map {name} has the {info.factor_count:,} factors of {source}"
    report({"map": name, "factors": info.factor_count, "revision": info.revision}, text, as_json)
