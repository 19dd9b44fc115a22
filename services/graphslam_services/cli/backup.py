"""`graphslam backup`."""

from pathlib import Path
from typing import Annotated

import typer

from graphslam_services.cli.console import DATA_FOLDER, DataFolder, JsonFlag, report


def backup(
    target: Annotated[Path, typer.Option("--output", "-o", help="A new folder.")],
    data: DataFolder = DATA_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Copy all maps into a folder that `serve --data` takes. The server may be running.

    Example: graphslam backup --data maps -o maps-monday
    """
    from graphslam_services.store.database import back_up

    back_up(data, target)
    report({"backup": str(target)}, f"Wrote {target}", as_json)
