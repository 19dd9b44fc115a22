"""What an operator sees of a server: its health and its log."""

import json

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc


def is_serving(server):
    with grpc.insecure_channel(server.address) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        answers = [
            check(health_pb2.HealthCheckRequest(service=service), wait_for_ready=True).status
            for service in ("graphslam.v1.MapService", "")
        ]
    return answers[0] == answers[1] == health_pb2.HealthCheckResponse.SERVING


def logged(path, event):
    """Return the log's entries for one event. A line that is still being written is left out."""
    entries = (json.loads(line) for line in path.read_text().split("\n")[:-1] if line[:1] == "{")
    return [entry for entry in entries if entry["event"] == event]
