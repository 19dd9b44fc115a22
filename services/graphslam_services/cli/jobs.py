"""`graphslam jobs`."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import PATIENCE_S, JsonFlag, Server, report


def jobs(
    cancel: Annotated[int | None, Option(help="The id of a job to end first.")] = None,
    server: Server = DEFAULT_ADDRESS,
    as_json: JsonFlag = False,
) -> None:
    """List the service's jobs.

    Example: graphslam jobs --cancel 7
    """
    from graphslam.client import Client

    with Client(server, patience_s=PATIENCE_S) as client:
        if cancel is not None:
            client.cancel_job(cancel)
        found = client.list_jobs()
    lines = [f"{job.id}: {job.kind} {job.map}, {job.state} {job.message}".strip() for job in found]
    report({"jobs": list(map(asdict, found))}, "\n".join(lines) or "No jobs.", as_json)
