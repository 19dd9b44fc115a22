"""Run `graphslam replay` while one part of the system is killed again and again."""

import os
import random
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import graphslam
from graphslam.client import Client
from graphslam_services.server.child import child_server
from tests.service.helpers import eventually, settled, workers

FAULTS = ["server", "link", "worker", "client"]


class Proxy:
    """Relays loopback connections to a server, until they are cut."""

    def __init__(self, address):
        self._target = ("127.0.0.1", int(address.rpartition(":")[2]))
        self._listener, self._sockets = socket.create_server(("127.0.0.1", 0)), []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.passing = True
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        sockets, self._sockets = self._sockets, []
        for end in sockets:
            with suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                if not self.passing:
                    near.close()
                    continue
                far = socket.create_connection(self._target)
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, target):
        with suppress(OSError):
            while data := source.recv(4096):
                time.sleep(0.01)  # so that a cut finds data and acknowledgements under way
                target.sendall(data)


def replay_despite(fault, count, source, folder, rate, seed=0):
    """Return the faults that struck during the replay, the map's result, and the offline one."""
    rng, graph, struck = random.Random(seed), graphslam.read(source), 0
    with ExitStack() as stack:
        server = stack.enter_context(child_server(folder, "--log-level", "error"))
        client = stack.enter_context(Client(server.address))
        client.create_map("m", graph.dimension)
        proxy = Proxy(server.address)
        stack.callback(proxy.close)
        address = proxy.address if fault == "link" else server.address

        def start_replay():
            command = ["replay", source, "--map", "m", "--server", address, "--rate", str(rate)]
            process = subprocess.Popen(
                [sys.executable, "-m", "graphslam_services", *command], stdout=subprocess.DEVNULL
            )
            stack.callback(process.kill)
            return process

        def progress():
            """A worker that is killed again before it recovers is restarted ever more slowly."""
            info = client.get_map("m")
            return info.estimate_revision if fault == "worker" and struck else info.revision

        replay = start_replay()
        for _ in range(count):
            before = progress()
            eventually(lambda: progress() > before or replay.poll() is not None)  # noqa: B023
            time.sleep(rng.uniform(0, 0.2))
            if replay.poll() is not None:
                break
            struck += 1
            if fault == "server":
                server.process.kill()
                server.process.wait()
                server = stack.enter_context(child_server(folder, listen=server.address))
            elif fault == "link":
                proxy.cut()
            elif fault == "worker":
                os.kill(eventually(lambda: workers(server, "online"))[0], signal.SIGKILL)  # noqa: B023
            else:
                replay.kill()
                replay.wait()
                replay = start_replay()
        assert replay.wait() == 0
        settled(client, "m")
        return struck, client.result("m"), graphslam.optimize(graph)


def factors_of(result):
    """Each factor's kind, variables and measurement, in an order that ignores their ids."""
    return sorted(
        (kind, *row)
        for kind, table in result.graph.factors.items()
        for row in zip(table.variables.tolist(), table.measurements.tolist(), strict=True)
    )
