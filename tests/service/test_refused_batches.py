from contextlib import closing, suppress

import grpc
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Kind
from graphslam.client import RequestError
from graphslam.v1.maps_pb2 import AddBatchRequest
from tests.service.helpers import pose_by_pose
from tests.worlds import chain, world


def test_a_live_map_goes_on_as_if_a_bad_batch_had_never_been_sent(client, stub, name, rng):
    graph = world(rng, 2, [Kind.RELATIVE_POSE], count=12)[0]
    client.create_map(name)
    for request in pose_by_pose(name, graph):
        if request.batch.factors:
            spoilt = AddBatchRequest.FromString(request.SerializeToString())
            spoilt.batch.factors.append(request.batch.factors[0])
            spoilt.batch.factors[-1].measurements[0] = float("nan")
            with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
                stub.AddBatch(spoilt)
        stub.AddBatch(request)
        if request.batch.factors:
            served = client.poses(name)
    assert client.get_map(name).factor_count == graph.factor_count
    assert_allclose(served.values, graphslam.optimize(graph).poses.values, atol=0.01)


def test_nothing_behind_a_refusal_is_stored(client, stub, name):
    client.create_map(name)
    client.add(name, chain(1, length=2))
    with pytest.raises(grpc.RpcError, match="name 'robot' is in use"):
        list(stub.StreamBatches(pose_by_pose(name, chain(29))))
    client.configure(name, robust=False)  # which is written after all that the stream had queued
    assert client.get_map(name).sequences == {"robot": 1}


@pytest.mark.parametrize("length", [1, 2], ids=["the same steps", "other steps"])
def test_of_two_streams_with_one_name_the_slower_is_told(client, name, length):
    with closing(client.stream(name)) as slower:
        slower.send(chain(1)).result()
        with client.stream(name) as faster:
            faster.send(chain(1, start=1))
        receipts = []
        with suppress(RequestError):
            for start in range(1, 31):
                receipts.append(slower.send(chain(1, length, start)))
        with pytest.raises(RequestError, match="name 'robot' is in use"):
            slower.flush()
    assert all(receipt.exception().reason == "CHANGED_REPEAT" for receipt in receipts)
    assert client.get_map(name).factor_count == 2
