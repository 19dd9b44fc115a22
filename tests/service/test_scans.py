import grpc
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import graphslam
from graphslam import Graph, GraphError
from graphslam.client import Client, RequestError
from graphslam.occupancy import OCCUPIED, draw_grid
from graphslam.v1.batch_pb2 import Batch
from graphslam.v1.grid_pb2 import DrawGridRequest
from graphslam.v1.maps_pb2 import AddBatchRequest
from graphslam.viewer import scene
from graphslam_services.server.child import child_server
from tests.worlds import chain


def key_frame(index, beams=60):
    """A metre's step down a corridor 3 m wide, with all that a laser front end says of it."""
    news, along = Graph(), np.linspace(-2, 2, beams // 2)
    news.add_poses(index, [index, 0, 0], stamps=index)
    if index:
        news.add_odometry(index - 1, index, [1, 0, 0], sigmas=0.1)
    walls = [np.column_stack([along, np.full_like(along, y)]) for y in (-1.02, 1.98)]
    news.add_scan(index, np.vstack(walls) + 0.013, origin=[0.11, 0.01])
    news.add_waypoints([index] * 2, [index, index + 0.5], [[0, 0, 0], [0.5, 0, 0]])
    return news


def corridor(count, beams=60):
    graph = chain(count - 1)
    for index in range(count):
        graph.extend(key_frame(index, beams).filter_factors(lambda table: table.ids < 0))
    return graph


def assert_same_scans(graph, expected):
    assert_array_equal(graph.poses.indices[graph.poses.rows(graph.scans.poses)], expected.poses)
    assert_array_equal(graph.scans.origins, expected.origins)
    for points, wanted in zip(graph.scans.points, expected.points, strict=True):
        assert_array_equal(points, wanted)


def test_streamed_scans_survive_a_kill(tmp_path):
    with child_server(tmp_path) as server, Client(server.address) as client:
        with client.stream("m") as stream:
            for index in range(5):
                stream.send(key_frame(index))
        server.process.kill()
    with child_server(tmp_path) as server, Client(server.address) as client:
        assert_array_equal(client.grid("m").cells, draw_grid(corridor(5)).cells)


def test_the_grid_follows_the_estimate(client, stub, name):
    with client.stream(name) as stream:
        for index in range(40):
            stream.send(key_frame(index))
    before = client.grid(name)
    closure = Graph()
    closure.add_relative_pose(0, 39, [30, 20, 1], sigmas=0.01)
    client.add(name, closure)
    result = client.result(name, optimize=True)
    assert len(result.graph.path()[0]) == 80
    for resolution_m in 0.05, 0.02:
        grid = client.grid(name, resolution_m=resolution_m)
        expected = draw_grid(result.graph, resolution_m)
        assert (grid.origin, grid.resolution_m) == (expected.origin, resolution_m)
        assert_array_equal(grid.cells, expected.cells)
    assert grid.cells.shape != before.cells.shape

    pieces = list(stub.DrawGrid(DrawGridRequest(name=f"maps/{name}", resolution_m=0.01)))
    assert {piece.revision for piece in pieces} == {41} and len(pieces) > 1
    assert (
        sum(len(t.cells) for p in pieces for t in p.tiles) < pieces[0].width * pieces[0].height / 2
    )

    part = client.grid(name, resolution_m=0.02, bounds=[1, -np.inf, 5, 3])
    hits = grid.centres(grid.cells == OCCUPIED)
    inside = (hits[:, 0] > 1) & (hits[:, 0] < 5) & (hits[:, 1] < 3)
    assert inside.any()
    assert_allclose(part.centres(part.cells == OCCUPIED), hits[inside], atol=1e-9)


@pytest.mark.long
def test_large_scans_are_replayed_once_exported_and_imported(client, name, tmp_path):
    graph = corridor(12, beams=50_000)
    graph.add_scan(11, [])
    assert client.replay(name, graph) > 2
    assert client.replay(name, graph) == 0
    client.export_map(name, tmp_path / "served.slam")
    graphslam.write(graph, tmp_path / "offline.slam")
    for source in "served", "offline":
        copy = client.import_map(f"{name}-{source}", tmp_path / f"{source}.slam").name
        assert_same_scans(client.result(copy).graph, graph.scans)


def test_a_merged_map_keeps_the_scans_of_both(client, name):
    sources = [f"{name}-a", f"{name}-b"]
    for source in sources:
        client.replay(source, corridor(4))
    job = client.submit_merge(name, sources, transforms={1: [0, 10, 0]})
    client.wait_for_job(job.id)
    grid = client.grid(name)
    walls = np.unique(grid.centres(grid.cells == OCCUPIED)[:, 1].round())
    assert walls.tolist() == [-1, 2, 9, 12]


@pytest.mark.parametrize(
    ("dimension", "fields", "message"),
    [
        (2, {"point_counts": []}, "point_counts has 0 values"),
        (2, {"point_counts": [2**32 - 1]}, "points has 2 values"),
        (2, {"origins": [1]}, "origins has 1 values"),
        (2, {"origins": [np.inf, 0]}, "item 0: origin"),
        (2, {"points": [1, np.nan]}, "item 0: point"),
        (3, {}, "scans are planar"),
    ],
)
def test_a_batch_with_a_bad_scan_is_refused(client, stub, name, dimension, fields, message):
    client.create_map(name, dimension)
    scans = {"poses": {"indices": [0]}, "point_counts": [1], "points": [1, 2]} | fields
    batch = Batch(robot="robot", sequence=1, scans=scans)
    with pytest.raises(grpc.RpcError, match=message):
        stub.AddBatch(AddBatchRequest(parent=f"maps/{name}", batch=batch))
    assert client.get_map(name).revision == 0


def test_a_grid_that_cannot_be_drawn_says_why(client, name):
    client.replay(name, chain(2))
    with pytest.raises(RequestError, match="has no scans") as refused:
        client.grid(name)
    assert refused.value.reason == "NO_SCANS"
    with pytest.raises(GraphError, match="pose 3 is too large to send"):
        client.add(name, key_frame(3, beams=200_002))
    client.add(name, key_frame(3))
    for options, message in [
        ({"resolution_m": np.nan}, "0.01 m or more"),
        ({"resolution_m": np.inf}, "metres a cell"),
        ({"bounds": [0, 0, 1]}, "lowest x and y"),
        ({"bounds": [0, np.nan, 1, 1]}, "lowest x and y"),
        ({"bounds": [50, 0, 60, 1]}, "outside the grid"),
    ]:
        with pytest.raises(RequestError, match=message):
            client.grid(name, **options)


@pytest.mark.parametrize("how", ["add", "replay"])
def test_a_scan_of_the_documented_size_is_stored(client, name, how):
    graph = corridor(2, beams=200_000)
    client.create_map(name)
    getattr(client, how)(name, graph)
    assert_same_scans(client.result(name).graph, graph.scans)


@pytest.mark.parametrize("far", [1e3, 65_535, 1e15])
@pytest.mark.parametrize("what", ["point", "origin"])
def test_a_far_point_is_left_out_of_the_grid(client, name, what, far):
    client.replay(name, corridor(5))
    scan = Graph()
    if what == "point":
        scan.add_scan(2, [[far, -far]])
    else:
        scan.add_scan(2, [[1, 1]], origin=[far, far])
    client.add(name, scan)
    for resolution_m in 0.05, 0.01:
        grid = client.grid(name, resolution_m=resolution_m)
        assert_array_equal(grid.cells, draw_grid(corridor(5), resolution_m).cells)
        assert grid.stray_count == 1


def test_a_far_point_does_not_coarsen_the_viewers_grid():
    graph = corridor(5)
    graph.add_scan(2, [[1e15, 0]])
    assert len(scene.encode(graph)) == len(scene.encode(corridor(5)))


def test_a_long_beam_that_ends_within_the_map_is_drawn():
    graph = corridor(300)
    graph.add_scan(0, [[290.02, 0.52]])
    grid = draw_grid(graph)
    assert grid.stray_count == 0
    assert np.isclose(grid.centres(grid.cells == OCCUPIED), [290.025, 0.525]).all(axis=1).any()


def test_a_map_that_is_too_wide_is_drawn_in_parts(client, name):
    client.replay(name, corridor(5))
    elsewhere = key_frame(0)
    elsewhere.add_pose_prior(0, [5e5, 4e6, 0], sigmas=0.1)
    client.add(name, elsewhere, robot="surveyor")
    with pytest.raises(RequestError, match="coarser resolution"):
        client.grid(name)
    part, whole = client.grid(name, bounds=[-9, -9, 9, 9]), draw_grid(corridor(5))
    assert (part.cells == OCCUPIED).sum() == (whole.cells == OCCUPIED).sum()


def test_any_part_of_a_grid_has_the_cells_of_the_whole(rng):
    graph = Graph()
    graph.add_poses(np.arange(9), rng.uniform(-3, 3, (9, 3)))
    for pose in range(9):
        graph.add_scan(pose, rng.normal(0, 3, (40, 2)))
    whole = draw_grid(graph)
    for _ in range(30):
        part = draw_grid(graph, bounds=np.sort(rng.uniform(-6, 6, (2, 2)), axis=0).ravel())
        column, row = (np.subtract(part.origin, whole.origin)[:2] / 0.05).round().astype(int)
        height, width = part.cells.shape
        assert_array_equal(part.cells, whole.cells[row : row + height, column : column + width])
