import os
import signal
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import graphslam
from graphslam import Kind
from graphslam.client import Client
from graphslam_services.server.child import child_server
from tests.worlds import world


def test_a_replay_rides_out_a_kill_and_the_estimate_survives_a_restart(tmp_path, rng):
    graph = world(rng, 2, [Kind.POINT])[0]
    with ExitStack() as stack:
        servers = [stack.enter_context(child_server(tmp_path))]
        address = servers[0].address
        client = stack.enter_context(Client(address))

        def kill_once(poses):
            if len(servers) == 1:
                servers[0].process.kill()
                servers[0].process.wait()
                servers.append(stack.enter_context(child_server(tmp_path, address)))

        client.replay("m", graph, rate=200, progress=kill_once)
        assert client.optimize("m").chi2 == pytest.approx(graphslam.optimize(graph).chi2)
        before = client.poses("m")
    assert servers[1].process.returncode == 0
    with child_server(tmp_path) as server, Client(server.address) as client:
        assert_array_equal(client.poses("m").values, before.values)
        assert client.get_map("m").factor_count == graph.factor_count


def test_a_folder_or_port_in_use_is_refused(cli, tmp_path):
    with child_server(tmp_path) as server:
        same_folder = cli("serve", "--listen", "127.0.0.1:0", "--data", tmp_path, status=2)
        same_port = cli("serve", "--listen", server.address, "--data", tmp_path / "b", status=2)
    assert "another server uses" in same_folder.stderr
    assert "the port is in use" in same_port.stderr


def test_a_newer_or_damaged_store_is_refused(cli, tmp_path):
    serve = "serve", "--listen", "127.0.0.1:0", "--data", tmp_path
    with closing(sqlite3.connect(tmp_path / "maps.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "has format 99, and this graphslam reads up to 1" in cli(*serve, status=2).stderr
    (tmp_path / "maps.sqlite").write_bytes(b"not a database" * 100)
    assert "restore it from a backup" in cli(*serve, status=1).stderr


def test_a_killed_worker_is_replaced(tmp_path, rng):
    with child_server(tmp_path) as server, Client(server.address) as client:
        client.replay("m", world(rng, 2, [Kind.POINT])[0])
        chi2 = client.optimize("m").chi2
        lists = Path(f"/proc/{server.process.pid}/task").glob("*/children")
        children = [pid for listed in lists for pid in listed.read_text().split()]
        workers = [
            pid for pid in children if "spawn_main" in Path(f"/proc/{pid}/cmdline").read_text()
        ]
        if not children:
            pytest.skip("this system does not list a process's children in /proc")
        os.kill(int(workers[0]), signal.SIGKILL)
        assert client.optimize("m").chi2 == chi2
