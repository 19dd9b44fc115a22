"""A server in a child process, for commands that need one of their own."""

import json
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from graphslam.client import Client
from graphslam.graph import Graph
from graphslam.model.errors import GraphslamError
from graphslam.result import Result


class ChildServer(NamedTuple):
    address: str
    metrics: str | None
    process: subprocess.Popen[str]
    web: str | None


@contextmanager
def child_server(
    folder: Path, *options: str, listen: str = "127.0.0.1:0", log: IO[str] | None = None
) -> Iterator[ChildServer]:
    """Serve `folder`, by default on a free loopback port, until the block ends."""
    command = [sys.executable, "-m", "graphslam_services", "serve", "--json"]
    command += ["--log-level", "warning", "--listen", listen, "--data", str(folder), *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as process:
        try:
            assert process.stdout
            greeting = json.loads(process.stdout.readline() or '{"error": "it ended at once"}')
            if "error" in greeting:
                raise GraphslamError(f"the server did not start: {greeting['error']}")
            yield ChildServer(
                greeting["address"], greeting["metrics"], process, greeting.get("web")
            )
        finally:
            process.terminate()


def solve_in_service(graph: Graph, address: str | None = None) -> Result:
    """Send a graph to a service as a map of its own, fetch the optimum, and delete the map."""
    with ExitStack() as stack:
        if address is None:
            data = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            address = stack.enter_context(child_server(data)).address
        client, name = (
            stack.enter_context(Client(address, patience_s=10)),
            f"compare-{uuid.uuid4()}",
        )
        client.create_map(name, graph.dimension)
        stack.callback(client.delete_map, name)
        client.replay(name, graph)
        return client.result(name, optimize=True)
