"""A silent server uses up a call's patience. One that is merely slow does not."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import pytest

from graphslam.client import Client, ServiceError
from graphslam_services.server.child import child_server
from tests.service.helpers import eventually
from tests.worlds import chain

GRPC_GIVES_UP_S = 20  # on a silent connection, and on an attempt to connect


def test_a_silent_server_is_given_up_sooner_than_grpc_would(tmp_path):
    def wait_s(call):
        began = time.monotonic()
        with pytest.raises(ServiceError, match="no server answers"):
            call()
        return time.monotonic() - began

    with (
        child_server(tmp_path) as server,
        Client(server.address, patience_s=2) as connected,
        Client(server.address, patience_s=2) as fresh,
        ThreadPoolExecutor(4) as pool,
    ):
        eventually(lambda: is_answered(connected))
        server.process.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(server.process.pid, os.WUNTRACED)
            calls = [
                connected.list_maps,
                fresh.list_maps,
                lambda: connected.add("m", chain(1)),
                lambda: connected.wait_for_job(1),
            ]
            waits = [*pool.map(wait_s, calls)]
        finally:
            server.process.send_signal(signal.SIGCONT)
        print(waits)
        assert all(2 <= waited < GRPC_GIVES_UP_S for waited in waits)
        eventually(lambda: is_answered(connected))


def is_answered(client):
    with suppress(ServiceError):
        return client.list_maps() == []


@pytest.mark.long
def test_a_call_may_outlast_its_patience_while_the_server_is_alive(address, client, name):
    client.create_map(name)
    with Client(address, patience_s=8) as watcher, ThreadPoolExecutor(1) as pool:
        update = pool.submit(next, watcher.watch(name))
        wait([update], timeout=12)
        client.add(name, chain(1))
        assert update.result().revision == 1
