"""A server in a child process, for commands that need one of their own."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from graphslam.errors import GraphslamError


class ChildServer(NamedTuple):
    address: str
    metrics: str | None
    process: subprocess.Popen[str]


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
            yield ChildServer(greeting["address"], greeting["metrics"], process)
        finally:
            process.terminate()
