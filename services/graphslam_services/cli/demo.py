"""`graphslam demo`."""

from pathlib import Path
from typing import Annotated

import typer

from graphslam.errors import InputError
from graphslam_services.cli.console import JsonFlag, deliver, progress_bar


def demo(
    folder: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the results.")
    ] = Path("graphslam-demo"),
    as_json: JsonFlag = False,
) -> None:
    """Start a service, send it Victoria Park, and draw the map before and after.

    Example: graphslam demo -o first-map
    """
    import tempfile

    import gtsam

    import graphslam
    from graphslam.client import Client
    from graphslam_services.server.child import child_server

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}; choose another -o") from None
    graph, name = (
        graphslam.read(gtsam.findExampleDataFile("victoria_park.txt"), dialect="gtsam"),
        "victoria_park",
    )
    with (
        tempfile.TemporaryDirectory() as data,
        child_server(Path(data)) as server,
        Client(server.address) as client,
        progress_bar("Victoria Park", len(graph.poses)) as show,
    ):
        client.replay(name, graph, progress=lambda poses: show(poses, "sending"))
        show(len(graph.poses), "optimising")
        result = client.result(name, optimize=True)
    deliver(result, [folder / f"{name}.{kind}" for kind in ("g2o", "tum", "png")], as_json)
