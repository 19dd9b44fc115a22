import itertools
import time

import grpc
import pytest
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status
from hypothesis import given, settings
from hypothesis import strategies as st

from graphslam.v1 import maps_pb2 as pb
from graphslam.v1.maps_pb2_grpc import MapServiceStub
from tests.service.helpers import eventually

UNIT = [1, 0, 0, 1, 0, 1]


def steps(name, sequence=1, robot="r", **changes):
    factors = {
        "kind": "KIND_ODOMETRY",
        "poses": {"indices": [0, 1]},
        "other_poses": {"indices": [1, 2]},
        "measurements": [1, 0, 0] * 2,
        "information": UNIT * 2,
    }
    batch = {"robot": robot, "sequence": sequence, "factors": [factors | changes]}
    return pb.AddBatchRequest(parent=f"maps/{name}", batch=batch)


def refusal(call, request):
    with pytest.raises(grpc.RpcError) as caught:
        call(request)
    status, info = rpc_status.from_call(caught.value), ErrorInfo()
    status.details[0].Unpack(info)
    return f"{info.reason}: {status.message}"


def test_batches_count_exactly_once(client, stub, name):
    client.create_map(name)
    first = stub.AddBatch(steps(name))
    assert stub.AddBatch(steps(name, 2)).first_factor_id == 2
    assert stub.AddBatch(steps(name)) == first
    assert refusal(stub.AddBatch, steps(name, 4)).startswith("SEQUENCE_GAP")
    assert refusal(stub.AddBatch, steps(name, 2, measurements=[2, 0, 0] * 2)).startswith("CHANGED")
    assert client.get_map(name).factor_count == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurements": [1, 0, 0, 1, float("nan"), 0]}, "item 1: odometry measurement"),
        ({"measurements": [1, 0, 0]}, "measurements has 3 values"),
        ({"other_poses": {"indices": [1, 1]}}, "item 1: odometry links pose 1 to itself"),
        ({"information": [*UNIT, 1, 5, 0, 1, 0, 1]}, "item 1: information is not positive"),
        ({"kind": 99}, "kind 99 is unknown"),
        ({"losses": [1, 1]}, "loss_scales has 0 values"),
    ],
)
def test_a_bad_batch_is_named_and_changes_nothing(client, stub, name, changes, message):
    before = client.create_map(name)
    text = refusal(stub.AddBatch, steps(name, **changes))
    assert text.startswith("BAD_REQUEST: factors[0]")
    assert message in text
    assert client.get_map(name) == before


def test_pages_never_mix_two_estimates(client, stub, name):
    client.create_map(name)
    stub.AddBatch(steps(name))
    request = pb.ListPosesRequest(parent=f"maps/{name}", page_size=2)
    request.page_token = stub.ListPoses(request).next_page_token
    for sequence in range(2, 7):
        page = stub.ListPoses(request)
        assert (page.revision, page.poses.values) == (1, [2, 0, 0])
        stub.AddBatch(steps(name, sequence, measurements=[5, 0, 0] * 2))
        assert stub.ListPoses(pb.ListPosesRequest(parent=f"maps/{name}")).revision == sequence
    request.page_token = "1.2"
    assert refusal(stub.ListPoses, request).startswith("PAGE_EXPIRED")


def test_a_stream_that_was_cut_is_resent_from_before_the_cut(client, stub, name):
    def numbered(first, last):
        for n in range(first, last + 1):
            ends = {"poses": {"indices": [n - 1]}, "other_poses": {"indices": [n]}}
            yield steps(name, n, **ends, measurements=[1, 0, 0], information=UNIT)

    client.create_map(name)
    call = stub.StreamBatches(numbered(1, 50))
    assert [next(call).sequence for _ in range(44)] == list(range(1, 45))
    call.cancel()
    assert [a.revision for a in stub.StreamBatches(numbered(45, 100))] == list(range(45, 101))
    assert client.get_map(name).factor_count == 100
    assert client.poses(name).values[:, 0].round(6).tolist() == list(range(101))


def test_a_refusal_ends_a_stream_after_what_came_before(client, stub, name):
    client.create_map(name)
    call = stub.StreamBatches(iter([steps(name), steps(name, 2, kind=99), steps(name, 3)]))
    assert next(call).sequence == 1
    assert "kind 99 is unknown" in refusal(next, call)
    assert client.get_map(name).revision == 1
    assert next(stub.StreamBatches(iter([steps(name, 2)]))).first_factor_id == 2


def test_a_sender_that_reads_no_acknowledgements_is_held_back(address, client, name):
    client.create_map(name)
    with grpc.insecure_channel(address, [("grpc.http2.bdp_probe", 0)]) as channel:
        # A long name makes long acknowledgements, which fill the buffers sooner.
        endless = (steps(name, n, "🤖" * 128) for n in itertools.count(1))
        call = MapServiceStub(channel).StreamBatches(endless)
        seen = [-2, -1]

        def stalled():
            time.sleep(0.5)
            seen.append(client.get_map(name).revision)
            return seen[-1] == seen[-3] > 0

        eventually(stalled)
        assert [next(call).sequence for _ in range(seen[-1] + 10)][-1] == seen[-1] + 10
        call.cancel()
    client.delete_map(name)


def test_a_repeated_request_id_makes_one_map(stub, name):
    request = pb.CreateMapRequest(map_id=name, map={"dimension": 2}, request_id="a")
    assert stub.CreateMap(request) == stub.CreateMap(request)
    request.request_id = "b"
    assert refusal(stub.CreateMap, request).startswith("MAP_EXISTS")


keys = st.fixed_dictionaries(
    {
        "indices": st.lists(st.integers(0, 2**64 - 1), min_size=2, max_size=2),
        "robots": st.lists(st.integers(0, 1), max_size=2),
    }
)
fields = {
    "kind": st.integers(0, 9),
    "poses": keys,
    "other_poses": keys,
    "measurements": st.lists(st.floats(), min_size=6, max_size=6),
    "information": st.lists(st.floats(), min_size=12, max_size=12),
    "mountings": st.lists(st.floats(), max_size=6),
    "trust": st.lists(st.integers(-1, 2), max_size=2),
}


@pytest.mark.long
@settings(max_examples=200)
@given(st.fixed_dictionaries({}, optional=fields))
def test_any_batch_is_either_refused_whole_or_solvable(client, stub, changes):
    client.create_map("arbitrary")
    try:
        stub.AddBatch(steps("arbitrary", **changes))
    except grpc.RpcError as error:
        assert error.code() is grpc.StatusCode.INVALID_ARGUMENT
        assert client.get_map("arbitrary").revision == 0
    else:
        assert client.optimize("arbitrary").chi2 >= 0
    finally:
        client.delete_map("arbitrary")


def test_health_and_reflection(channel):
    request = health_pb2.HealthCheckRequest(service="graphslam.v1.MapService")
    assert (
        health_pb2_grpc.HealthStub(channel).Check(request).status
        == health_pb2.HealthCheckResponse.SERVING
    )
    assert "graphslam.v1.MapService" in ProtoReflectionDescriptorDatabase(channel).get_services()
