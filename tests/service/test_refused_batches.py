import grpc
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Kind
from graphslam.v1.maps_pb2 import AddBatchRequest
from tests.service.helpers import pose_by_pose
from tests.worlds import world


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
