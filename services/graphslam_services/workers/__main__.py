"""A worker: it runs the calls that arrive on a socket, and ends when the server does."""

import logging
import os
import pickle
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

from graphslam_services.logs import start_logging
from graphslam_services.refusals import Refusal, as_refusal
from graphslam_services.workers.process import HEADER, framed

THREADS = 4  # calls at once, so that one map's long solve does not hold up the others
NICENESS = 10  # a tenth of the server's share of a busy core: acknowledgements come first


def main(descriptor: int, log_level: str) -> None:
    os.nice(NICENESS)
    start_logging(log_level)
    # Two threads can deadlock if one imports such a package while the other imports a part of it.
    for package in "association", "formats", "occupancy":
        import_module(f"graphslam.{package}")
    channel, sending = socket.socket(fileno=descriptor), threading.Lock()

    def answer(number: int, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        outcome = refusal = None
        try:
            outcome = task(*arguments)
        except Exception as error:
            if not (refusal := as_refusal(error)):
                logging.getLogger("graphslam.worker").exception("task_failed")
                refusal = Refusal("INTERNAL", "BUG", f"{error!r}; please report this")
        with sending:
            channel.sendall(framed((number, outcome, refusal)))

    pool, calls = ThreadPoolExecutor(THREADS), channel.makefile("rb")
    try:
        while header := calls.read(HEADER.size):
            pool.submit(answer, *pickle.loads(calls.read(*HEADER.unpack(header))))
    except (ConnectionError, EOFError, pickle.UnpicklingError):
        pass  # the server was killed in mid-sentence
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
