"""`graphslam freeze`."""

from typing import Annotated

from typer import Option

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import PATIENCE_S, JsonFlag, MapName, Server, report


def freeze(
    name: MapName,
    server: Server = DEFAULT_ADDRESS,
    thaw: Annotated[bool, Option("--thaw", help="Let it take changes again.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Freeze a map of the service: robots localise in it, and it takes no more changes.

    Example: graphslam freeze --map office
    """
    from graphslam.client import Client

    with Client(server, patience_s=PATIENCE_S) as client:
        info = client.configure(name, frozen=not thaw)
    text = f"Map {name} is {'frozen' if info.frozen else 'thawed'} at revision {info.revision}"
    report({"map": name, "frozen": info.frozen, "revision": info.revision}, text, as_json)
