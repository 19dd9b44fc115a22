"""Real landmark data without its identities."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import graphslam
from graphslam import Kind, geometry
from graphslam.model.marks import without_identities
from tests.commands import run
from tests.worlds import pair_scores


@pytest.mark.parametrize(
    ("name", "too_close_m"),
    [
        ("graphs/dlr.g2o", 0),
        ("dialects/isam_victoriaPark.txt", 1),
        ("dialects/isam_cityTrees10000.txt", 0.05),
    ],
)
def test_stripped_identities_are_found_again(data, name, too_close_m):
    graph = graphslam.read(data / name)
    known, table = graphslam.optimize(graph), graph.factors[Kind.POINT]
    same = connected_components(cdist(*[known.landmarks.values] * 2) <= too_close_m)[1]
    result = graphslam.optimize(without_identities(graph, table.ids))
    precision, recall = pair_scores(
        result.graph.factors[Kind.POINT], same[known.landmarks.rows(table.variables[:, 1])]
    )
    ours, theirs = result.poses.values[:, :2], known.poses.values[:, :2]
    rmse = np.sqrt(
        np.square(geometry.transform(geometry.align(theirs, ours), ours) - theirs)
        .sum(axis=1)
        .mean()
    )
    print(f"{name}: precision {precision:.4f}, recall {recall:.4f}, RMSE {rmse:.3f} m")
    assert not [note for note in result.warnings if "ambiguous" in note]
    assert precision >= 0.98
    assert recall >= 0.95
    assert rmse <= 0.5


def test_victoria_park_follows_its_gps(data, referee, tmp_path):
    run("optimize", data / "landmarks" / "victoria_park", "-o", tmp_path / "path.tum")
    score = referee("ate", tmp_path / "path.tum", data / "landmarks" / "victoria_park.gps.txt")
    print(score)
    assert score["median_m"] <= 0.9
    assert score["mean_m"] <= 1.2
