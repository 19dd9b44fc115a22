"""`graphslam export`."""

from dataclasses import replace
from pathlib import Path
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
    optimize: Annotated[bool, typer.Option("--optimize", help="Solve from scratch first.")] = False,
    certify: Annotated[
        bool, typer.Option("--certify", help="Solve, and try to prove the optimum.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a map of the service to files.

    Example: graphslam export --map intel --optimize -o solved.g2o
    """
    import shutil
    import tempfile

    from graphslam.client import Client
    from graphslam.formats import check_writable, slam
    from graphslam.formats.text import replacing

    for output in outputs:
        check_writable(output)
    whole = [output for output in outputs if output.suffix.lower() == ".slam"]
    with tempfile.TemporaryDirectory() as folder:
        download = Path(folder) / "map.slam"
        with Client(server, patience_s=PATIENCE_S) as client, progress_bar("Exporting"):
            client.export_map(name, download, optimize=optimize or certify)
        result = slam.read(download).result
        for output in whole:  # as it came, with the map's log
            with replacing(output) as temporary:
                shutil.copyfile(download, temporary)
    assert result
    if certify:
        from graphslam.certificate import verdict

        result = replace(result, certificate=verdict.certify(result))
    deliver(result, outputs, as_json, done=whole)
