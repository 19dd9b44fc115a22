import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import graphslam
from graphslam import Kind, Trust
from graphslam.client import RequestError
from tests.commands import run
from tests.worlds import chain, world


def test_an_exported_map_is_imported_whole_and_extended(client, address, name, tmp_path):
    client.create_map(name)
    client.add(name, chain(3), robot="ann")
    client.add(name, chain(2), robot="../bob'; DROP TABLE maps")
    client.set_trust(name, client.add(name, chain(1, length=5), robot="ann"), Trust.MUTE)
    path, copy = tmp_path / "map.slam", f"{name}-copy"
    run("export", "--map", name, "--server", address, "--optimize", "-o", path)
    run("import", path, "--map", copy, "--server", address)
    assert client.get_map(copy).sequences == client.get_map(name).sequences
    assert client.get_map(copy).settled
    assert_array_equal(client.poses(copy).values, client.poses(name).values)
    assert client.add(copy, chain(1, start=3), robot="ann").tolist() == [6]
    assert_allclose(client.poses(copy).values[:5, 0], range(5), atol=1e-9)
    assert graphslam.read(path).robots == ["ann", "../bob'; DROP TABLE maps"]
    with pytest.raises(RequestError, match="exists"):
        client.import_map(name, path)


def test_a_file_from_an_offline_solve_is_imported(client, name, tmp_path, rng):
    result = graphslam.optimize(world(rng, 3, [Kind.RANGE_BEARING])[0])
    graphslam.write(result, tmp_path / "map.slam")
    client.import_map(name, tmp_path / "map.slam")
    assert client.result(name).chi2 == pytest.approx(result.chi2, rel=1e-5)


@pytest.mark.long
def test_a_large_file_travels_in_chunks(client, name, tmp_path, rng):
    graph, poses = graphslam.Graph(), np.arange(100_000)
    graph.add_odometry(
        poses, poses + 1, rng.random((len(poses), 3)), sigmas=1 + rng.random((len(poses), 3))
    )
    graphslam.write(graph, tmp_path / "in.slam")
    client.import_map(name, tmp_path / "in.slam")
    client.export_map(name, tmp_path / "out.slam")
    client.delete_map(name)
    assert (tmp_path / "out.slam").stat().st_size > 10 * 2**20
    returned = graphslam.read(tmp_path / "out.slam").factors[Kind.ODOMETRY]
    assert_array_equal(returned.information, graph.factors[Kind.ODOMETRY].information)


def test_a_missing_or_cut_file_changes_nothing(client, address, name, tmp_path):
    path, where = tmp_path / "map.slam", ("--map", name, "--server", address)
    assert "No such file" in run("import", path, *where, status=2)
    graphslam.write(chain(50), path)
    path.write_bytes(path.read_bytes()[:-30])
    assert "error: the file: not a whole .slam" in run("import", path, *where, status=2)
    assert name not in [info.name for info in client.list_maps()]
