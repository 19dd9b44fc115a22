import uuid

import grpc
import pytest

from graphslam.client import Client
from graphslam.v1.maps_pb2_grpc import MapServiceStub
from graphslam_services.server.child import child_server


@pytest.fixture(scope="session")
def address(tmp_path_factory):
    with child_server(tmp_path_factory.mktemp("data")) as server:
        yield server.address


@pytest.fixture(scope="session")
def client(address):
    with Client(address) as connected:
        yield connected


@pytest.fixture(scope="session")
def channel(address):
    with grpc.insecure_channel(address) as opened:
        yield opened


@pytest.fixture(scope="session")
def stub(channel):
    return MapServiceStub(channel)


@pytest.fixture
def name():
    return uuid.uuid4().hex
