import uuid
from contextlib import closing

import grpc
import pytest

from graphslam.client import Client
from graphslam.v1.maps_pb2_grpc import MapServiceStub
from tests.service.faults import Proxy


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
def proxy(address):
    with closing(Proxy(address)) as relay:
        yield relay


@pytest.fixture
def name():
    return uuid.uuid4().hex
