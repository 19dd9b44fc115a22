import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import graphslam
from graphslam import Cauchy, FormatError, Kind, Trust
from graphslam.formats import slam
from tests.worlds import chain, world


def tables(graph):
    return [graph.poses, graph.landmarks, graph.waypoints, *graph.factors.values()]


@pytest.mark.parametrize("dimension", [2, 3])
def test_every_bit_survives(tmp_path, rng, dimension):
    graph, poses, landmarks = world(rng, dimension, list(Kind)[1:], loss=Cauchy())
    graph.add_poses([3, 2**64 - 1], poses[:2], stamps=[0.5, 1], robot="bé", indices=[8, 9])
    graph.add_landmarks(2, landmarks[2], fixed=True)
    graph.add_waypoints([3, 9], [0.31, 0.95], poses[:2])
    graph.set_trust(40, Trust.MUTE)
    result = graphslam.optimize(graph)
    for content, original in ((graph, graph), (result, result.graph)):
        graphslam.write(content, tmp_path / "a.slam")
        copy = graphslam.read((tmp_path / "a.slam").rename(tmp_path / "renamed"))
        assert copy.robots == original.robots
        for ours, theirs in zip(tables(copy), tables(original), strict=True):
            for name, column in theirs.columns().items():
                assert_array_equal(getattr(ours, name), column, strict=True)
    assert slam.read(tmp_path / "renamed").result.summary == result.summary


def test_a_newer_file_names_both_versions(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.slam", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"version": 7}))
    with pytest.raises(FormatError, match="has format 7, and this graphslam reads up to 2"):
        graphslam.read(tmp_path / "a.slam")


def test_damage_is_refused_or_harmless(tmp_path, rng):
    path = tmp_path / "a.slam"
    graphslam.write(graphslam.optimize(chain(5)), path)
    whole, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    for trial in range(600):
        data = whole.copy()
        data[rng.integers(len(data))] ^= 1 << trial % 8
        path.write_bytes(data[: rng.integers(len(data)) if trial % 10 == 0 else None])
        try:
            assert graphslam.read(path).poses.values[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
        except FormatError:
            refused += 1
    assert refused > 200
