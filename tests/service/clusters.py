"""A Dask scheduler and its workers on loopback, each in a folder of its own."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from graphslam_services.jobs.cluster import connected
from tests.service.helpers import eventually


@contextmanager
def dask_cluster(home, workers):
    with ExitStack() as stack:

        def start(role, *options):
            folder = home / f"dask{len(processes)}"
            folder.mkdir()
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host=127.0.0.1"]
            command += ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
            command += [f"--scheduler-file={note}", *options]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            processes.append(process)
            return process

        def add_worker():
            return start("worker", "--no-nanny", "--nthreads=1")

        processes, note = [], home / "scheduler.json"
        scheduler = start("scheduler", "--port=0")
        eventually(lambda: note.exists() and note.read_text().strip().endswith("}"))
        address, started = json.loads(note.read_text())["address"], []
        started += [add_worker() for _ in range(workers)]
        with connected(address) as client:
            eventually(lambda: len(client.nthreads()) == workers)
        yield SimpleNamespace(
            address=address, scheduler=scheduler, workers=started, add_worker=add_worker
        )
