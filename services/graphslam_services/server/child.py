"""A server in a child process, for commands that need one of their own."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from graphslam.errors import GraphslamError


class ChildServer(NamedTuple):
    address: str
    process: subprocess.Popen[str]


@contextmanager
def child_server(folder: Path, listen: str = "127.0.0.1:0") -> Iterator[ChildServer]:
    """Serve `folder`, by default on a free loopback port, until the block ends."""
    command = [
        "-m",
        "graphslam_services",
        "serve",
        "--json",
        "--listen",
        listen,
        "--data",
        str(folder),
    ]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            greeting = json.loads(process.stdout.readline() or '{"error": "it ended at once"}')
            if "error" in greeting:
                raise GraphslamError(f"the server did not start: {greeting['error']}")
            yield ChildServer(greeting["address"], process)
        finally:
            process.terminate()
