import json
import os
import resource
import signal
import sqlite3
import urllib.request
from contextlib import closing, suppress

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import graphslam
from graphslam import Kind
from graphslam.client import Client, ServiceError
from graphslam_services.server.child import child_server
from tests.commands import run
from tests.service.faults import FAULTS, factors_of, replay_despite
from tests.service.helpers import eventually, setback_of, settled, workers
from tests.worlds import chain, world


def metric(server, name):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    lines = opener.open(f"http://{server.metrics}/metrics").read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"graphslam_{name}"))


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_a_replay_loses_and_repeats_nothing(tmp_path, rng, fault):
    source = tmp_path / "in.slam"
    graphslam.write(world(rng, 2, [Kind.RELATIVE_POSE], count=240)[0], source)
    for rate in (60, 15, 4):  # on a loaded machine, a fast replay may end before the first fault
        struck, served, offline = replay_despite(fault, 3, source, tmp_path / f"{rate}", rate)
        if struck:
            break
    assert struck
    assert factors_of(served) == factors_of(offline)
    assert served.chi2 == pytest.approx(offline.chi2, rel=1e-5)


def test_an_estimate_survives_a_clean_stop_and_a_backup(tmp_path, rng):
    graph = world(rng, 2, [Kind.POINT])[0]
    with child_server(tmp_path / "a") as server, Client(server.address) as client:
        client.replay("m", graph)
        client.optimize("m", engine="gtsam")
        before = client.poses("m")
        with client.stream("busy") as stream:
            for start in range(300):
                stream.send(chain(1, start=start))
            run("backup", "--data", tmp_path / "a", "-o", tmp_path / "b")
    assert server.process.returncode == 0
    assert "already holds" in run(
        "backup", "--data", tmp_path / "a", "-o", tmp_path / "b", status=2
    )
    for folder in "ab":
        with child_server(tmp_path / folder) as server, Client(server.address) as client:
            assert client.get_map("m").summary.engine == "gtsam"
            assert_array_equal(client.poses("m").values, before.values)


def test_a_folder_or_port_in_use_is_refused(cli, tmp_path):
    with child_server(tmp_path) as server:
        same_folder = cli("serve", "--listen", "127.0.0.1:0", "--data", tmp_path, status=2)
        other = "serve", "--data", tmp_path / "b", "--listen"
        same_port = cli(*other, server.address, status=2)
        for_metrics = cli(*other, "127.0.0.1:0", "--metrics", server.address, status=2)
    assert "another server uses" in same_folder.stderr
    assert "the port is in use" in same_port.stderr
    assert "choose another --metrics" in for_metrics.stderr


def test_a_newer_or_damaged_store_is_refused(cli, tmp_path):
    serve, path = ("serve", "--listen", "127.0.0.1:0", "--data", tmp_path), tmp_path / "maps.sqlite"
    with child_server(tmp_path) as server, Client(server.address) as client:
        client.replay("m", chain(3000))
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"\0\0\0\0\0\0\xf0\x3f", b"\0\0\0\0\0\0\xf1\x3f", 20))
    with (
        child_server(tmp_path, "--log-level", "error") as server,
        Client(server.address) as client,
        pytest.raises(ServiceError, match="damaged"),
    ):
        client.optimize("m")
    for content in (whole[: len(whole) // 2], b"not a database" * 100):
        path.write_bytes(content)
        assert "restore it from a backup" in cli(*serve, status=1).stderr
    path.write_bytes(whole)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    assert "has format 99, and this graphslam reads up to 2" in cli(*serve, status=2).stderr


def test_without_space_writes_are_refused_and_later_resume(tmp_path):
    with child_server(tmp_path, "--log-level", "error") as server, Client(server.address) as client:
        client.replay("m", chain(10))
        client.result("m")
        unlimited = resource.RLIM_INFINITY
        full = (tmp_path / "maps.sqlite-wal").stat().st_size
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (full, unlimited))
        with pytest.raises(ServiceError, match="cannot write") as refused:
            client.create_map("other")
        assert refused.value.reason == "STORE_FAILED"
        with client.stream("m") as stream:
            receipt = stream.send(chain(5, start=10))
            eventually(lambda: "cannot write" in setback_of(stream))
            assert not receipt.done()
            assert [info.factor_count for info in client.list_maps()] == [10]
            assert len(client.poses("m").indices) == len(client.result("m").poses) == 11
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert receipt.result().tolist() == [10, 11, 12, 13, 14]
        assert len(client.poses("m").indices) == 16


def test_no_map_notices_that_a_worker_died(tmp_path):
    with child_server(tmp_path, "--log-level", "error") as server, Client(server.address) as client:
        for name in "abc":
            client.replay(name, chain(3))
            client.optimize(name)
        updates = client.watch("a")
        next(updates)
        for pid in workers(server, "online") + workers(server, "solver"):
            os.kill(pid, signal.SIGKILL)
        assert_allclose(client.poses("b").values[-1], [3, 0, 0])
        assert client.optimize("c").chi2 == 0
        client.add("a", chain(1, start=3))
        assert next(u for u in updates if u.revision == 2).corrections["robot"].index == 4


def test_a_solve_ends_with_its_deadline(tmp_path):
    with child_server(tmp_path) as server, Client(server.address) as client:
        client.replay("m", chain(3))
        client.optimize("m")
        (solver,) = workers(server, "solver")  # which is kept for the next solve
        os.kill(solver, signal.SIGSTOP)

        def is_ended():
            with suppress(ServiceError):  # the first call's time may have run out on the way
                client.optimize("m", timeout_s=1)
            return solver not in workers(server, "solver")

        with pytest.raises(ServiceError, match="time ran out"):
            client.optimize("m", timeout_s=1)
        eventually(is_ended)
        assert client.optimize("m").chi2 == 0


def test_idle_maps_leave_memory_and_come_back(tmp_path):
    options = "--limit", "idle_s=2", "--metrics", "127.0.0.1:0"
    with child_server(tmp_path, *options) as server, Client(server.address) as client:
        client.replay("m", chain(3))
        updates = client.watch("m")
        next(updates)
        assert metric(server, "batches_total") == metric(server, "update_seconds_count") == 1
        eventually(lambda: not metric(server, "live_maps") and not workers(server, "online"))
        client.add("m", chain(1, start=3))
        assert next(u for u in updates if u.revision == 2).corrections["robot"].index == 4
        assert settled(client, "m").factor_count == 4


def test_limits_refuse_and_name_themselves(tmp_path):
    limits = ["maps=1", "map_bytes=2000", "robots=1", "streams=2", "requests_per_s=60"]
    with (
        (tmp_path / "log").open("w") as log,
        child_server(
            tmp_path, *(f"--limit={x}" for x in limits), "--log-level=info", log=log
        ) as server,
        Client(server.address, patience_s=0) as client,
    ):
        client.replay("m", chain(2))
        watches = [client.watch("m") for _ in range(3)]
        for limit, request in {
            "maps=1": lambda: client.create_map("n"),
            "map_bytes=2000": lambda: client.add("m", chain(100)),
            "robots=1": lambda: client.add("m", chain(1), robot="other"),
            "streams=2": lambda: [next(watch) for watch in watches],
            "requests_per_s=60": lambda: [client.get_map("m") for _ in range(5000)],
        }.items():
            with pytest.raises(ServiceError, match=f"limit {limit};"):
                request()
        with Client(server.address) as patient:
            assert patient.get_map("m").revision == 1
    events = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert {"LIMIT", "BUSY"} <= {event.get("reason") for event in events}
    assert events[-1]["event"] == "stopping"
