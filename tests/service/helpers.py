import time
from pathlib import Path

import pytest

from graphslam.client import ServiceError
from graphslam.v1.maps_pb2 import DESCRIPTOR, AddBatchRequest
from graphslam.wire.timeline import Timeline

METHODS = list(DESCRIPTOR.services_by_name["MapService"].methods)


def eventually(condition, patience_s=120):
    """Return the condition's first true value. The patience only keeps a failure from hanging."""
    end = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < end, "it never came true"
        time.sleep(0.02)
    return value


def settled(client, name):
    return eventually(lambda: (info := client.get_map(name)).settled and info)


def setback_of(stream):
    """What a stream with a backlog says that it waits for."""
    with pytest.raises(ServiceError) as waiting:
        stream.flush(0)
    assert waiting.value.code == "DEADLINE_EXCEEDED"
    return str(waiting.value)


def pose_by_pose(name, graph, robot="robot", at_once=1):
    timeline = Timeline(graph, robot)
    for sequence, cut in enumerate(timeline.cuts(0, at_once), 1):
        yield AddBatchRequest(parent=f"maps/{name}", batch=timeline.batch(*cut, sequence))


def workers(server, role):
    """The process ids of a server's own workers."""
    if not Path("/proc/self/task").is_dir():
        pytest.skip("this system does not list a process's children in /proc")
    found = []
    for listed in Path(f"/proc/{server.process.pid}/task").glob("*/children"):
        try:
            for pid in listed.read_text().split():
                if Path(f"/proc/{pid}/cmdline").read_text().endswith(f"{role}\0"):
                    found.append(int(pid))
        except OSError:
            pass  # it has just ended
    return found


def attempt(channel, method, data, token=None):
    """Send serialised bytes to any RPC, and return the name of the status."""
    ends = ("stream" if s else "unary" for s in (method.client_streaming, method.server_streaming))
    start = getattr(channel, "_".join(ends))(
        f"/{method.containing_service.full_name}/{method.name}"
    )
    metadata = [("authorization", f"Bearer {token}")] if token else []
    request = iter([data]) if method.client_streaming else data
    if not method.server_streaming:
        return start.future(request, metadata=metadata).code().name
    call = start(request, metadata=metadata)
    try:
        next(call, None)
    except Exception:
        return call.code().name
    call.cancel()
    return "OK"
