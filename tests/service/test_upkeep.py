"""The server notices its own faults, and gives disk back."""

import asyncio
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import threading
from contextlib import closing, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from graphslam import Graph
from graphslam.client import Client, ServiceError
from graphslam_services.limits import Limits
from graphslam_services.server.child import child_server
from graphslam_services.server.upkeep import Upkeep
from graphslam_services.store.writer import Writer
from graphslam_services.workers.process import Worker, WorkerDied
from tests.service.helpers import eventually, workers
from tests.service.observing import is_serving, logged
from tests.worlds import chain

MB = 2**20


def fill(client, name, megabytes):
    """Scans without factors take space, and no worker's time."""
    graph = Graph()
    for pose in range(megabytes):
        graph.add_scan(pose, np.ones((MB // 8, 2)))
    client.replay(name, graph)


def pose_only():
    graph = Graph()
    graph.add_poses(0, [1, 2, 3])
    return graph


def size_of(folder):
    return sum(path.stat().st_size for path in folder.glob("maps.sqlite*"))


@pytest.mark.long
def test_a_hung_worker_is_replaced(tmp_path):
    with (
        (tmp_path / "log").open("w") as log,
        child_server(tmp_path, "--limit=stall_s=1", log=log) as server,
        Client(server.address) as client,
    ):
        client.replay("m", chain(3))
        client.optimize("m")
        stopped = workers(server, "online") + workers(server, "solver")
        for pid in stopped:
            os.kill(pid, signal.SIGSTOP)
        client.add("m", chain(1, start=3))
        assert client.optimize("m", timeout_s=300).chi2 == 0
        assert len(client.poses("m").indices) == 5
    assert set(stopped) <= {entry["pid"] for entry in logged(tmp_path / "log", "worker_hung")}


@pytest.mark.parametrize(
    ("code", "call_s", "hangs"),
    [
        ("import threading; threading.Event().wait()", 600, True),
        ("while True: pass", 1, True),
        # A call that holds the interpreter's lock, and outlasts stall_s.
        ("import time\nend = time.time() + 2\nwhile time.time() < end: 7**300_000", 600, False),
    ],
    ids=["deadlock", "endless loop", "long solve"],
)
def test_a_hang_is_told_from_hard_work(code, call_s, hangs):
    async def main():
        worker = Worker("online", stall_s=1, call_s=call_s)
        try:
            with suppress(WorkerDied):
                await worker.call(exec, code, {})
            return not worker.alive
        finally:
            worker.kill()
            await worker._listener

    assert asyncio.run(main()) == hangs


def test_health_fails_with_the_writes_and_recovers_without_them(tmp_path):
    with (
        (tmp_path / "log").open("w") as log,
        child_server(tmp_path, log=log) as server,
        Client(server.address) as client,
    ):
        client.create_map("m")
        assert is_serving(server)
        unlimited, full = resource.RLIM_INFINITY, 4096
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (full, unlimited))
        with pytest.raises(ServiceError, match="cannot write"):
            client.create_map("other")
        assert not is_serving(server)
        with pytest.raises(ServiceError, match="exists"):  # which writes nothing
            client.create_map("m")
        assert not is_serving(server)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        eventually(lambda: is_serving(server))
    assert "last write failed" in logged(tmp_path / "log", "not_serving")[0]["message"]


@pytest.mark.long
def test_a_write_that_never_ends_is_a_fault(tmp_path):
    async def main():
        disk = threading.Event()
        with closing(Writer(tmp_path, Limits())) as writer:
            writer.submit(lambda _: disk.wait(120))
            with closing(Upkeep(tmp_path, writer, stall_s=1)) as upkeep:
                await asyncio.to_thread(eventually, lambda: "has not moved" in upkeep.fault())
                disk.set()
                await asyncio.to_thread(eventually, lambda: not upkeep.fault())

    asyncio.run(main())


@pytest.mark.parametrize("origin", ["new", pytest.param("0.1.0", marks=pytest.mark.long)])
def test_deleting_a_map_frees_its_disk(tmp_path, origin):
    if origin != "new":
        shutil.copy(Path(__file__).parents[1] / "releases" / origin / "maps.sqlite", tmp_path)
    with child_server(tmp_path) as server, Client(server.address) as client:
        fill(client, "large", 12)
        client.replay("small", pose_only())  # which lies behind it in the file
        assert size_of(tmp_path) > 12 * MB
        client.delete_map("large")
        eventually(lambda: size_of(tmp_path) < MB)
        assert client.replay("small", pose_only()) == 0  # which compares it with the stored log
    with closing(sqlite3.connect(tmp_path / "maps.sqlite")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert not database.execute("PRAGMA foreign_key_check").fetchall()


@pytest.mark.long
def test_a_deletion_that_a_kill_cut_short_is_finished(tmp_path):
    with child_server(tmp_path) as server, Client(server.address) as client:
        fill(client, "large", 4)
    with closing(sqlite3.connect(tmp_path / "maps.sqlite")) as database:
        database.executescript("DELETE FROM robots; DELETE FROM maps")  # its first transaction
    with child_server(tmp_path) as server, Client(server.address) as client:
        assert client.create_map("large").revision == 0
        eventually(lambda: size_of(tmp_path) < MB)


@pytest.fixture
def small_disk(tmp_path):
    """A folder on a disk of 40 MiB, as the command that runs a program where it is mounted."""
    mount = f'mount -t tmpfs -o size=40m none "{tmp_path}" && exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if not shutil.which("unshare") or subprocess.run([*command, "true"]).returncode:
        pytest.skip("this system gives a test no disk of its own")
    return command


@pytest.mark.long
def test_a_full_disk_is_cured_by_deleting_a_map(small_disk, tmp_path):
    launch = subprocess.Popen
    with (
        patch("subprocess.Popen", lambda command, **kw: launch([*small_disk, *command], **kw)),
        child_server(tmp_path, log=subprocess.DEVNULL) as server,
        Client(server.address, patience_s=0) as client,
    ):
        client.create_map("small")
        client.create_map("large")
        rng = np.random.default_rng(0)
        for points in 100_000, 100:  # to the last page
            with pytest.raises(ServiceError, match="cannot write"):
                for pose in range(100_000):
                    graph = Graph()
                    graph.add_poses(np.arange(points // 25) + 10_000 * pose, [0, 0, 0])
                    graph.add_scan(10_000 * pose, rng.random((points, 2)))
                    client.add("large", graph)
        client.delete_map("large")
        fill(client, "small", 15)
        assert is_serving(server)
