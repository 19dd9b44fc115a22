import gtsam
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Cauchy, Huber, Kind, eif
from graphslam.interop import from_gtsam, from_open3d, to_gtsam, to_open3d
from tests.requirements import load_open3d
from tests.worlds import world


@pytest.mark.parametrize("loss", [None, Huber(0.5), Cauchy(2)])
@pytest.mark.parametrize(
    ("dimension", "sightings"), [(2, [Kind.RANGE_BEARING, Kind.BEARING]), (3, [Kind.RANGE])]
)
def test_gtsam_has_our_cost_and_gives_it_back(rng, dimension, sightings, loss):
    kinds = [Kind.RELATIVE_POSE, Kind.POSE_PRIOR, *sightings]
    result = graphslam.optimize(
        world(rng, dimension, kinds, sigma=1e-3, mounted=False, loss=loss)[0]
    )
    factors, values = to_gtsam(result.graph)
    assert 2 * factors.error(values) == pytest.approx(result.summary.costs[-1], rel=1e-3)
    again = graphslam.optimize(from_gtsam(factors, values), initialize=False, max_iterations=0)
    assert again.summary.costs[0] == pytest.approx(result.summary.costs[-1])
    assert again.landmarks.ids[0] == gtsam.symbol("l", 0)


def test_open3d_reads_our_file_and_gives_our_graph_back(rng, tmp_path):
    open3d = load_open3d()
    result = graphslam.optimize(world(rng, 3, [Kind.RELATIVE_POSE])[0])
    graphslam.write(result, tmp_path / "graph.json")
    for pose_graph in (
        to_open3d(result.graph),
        open3d.io.read_pose_graph(str(tmp_path / "graph.json")),
    ):
        graph = from_open3d(pose_graph)
        assert eif.chi2(graph) == pytest.approx(result.chi2)
        assert_allclose(graph.poses.values[:, :3], result.poses.values[:, :3])
