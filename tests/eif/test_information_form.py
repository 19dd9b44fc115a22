import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Kind, eif, geometry
from graphslam.engines import gtsam_model
from graphslam.engines.gtsam_batch import anchored_factors
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Problem
from tests.worlds import world

pytestmark = pytest.mark.parametrize("dimension", [2, 3])


@pytest.fixture
def graph(rng, dimension):
    return world(
        rng, dimension, [Kind.RELATIVE_POSE, Kind.RANGE_BEARING], sigma=1e-3, mounted=False
    )[0]


@pytest.mark.parametrize(
    "removed",
    [{"landmarks": range(6)}, {"poses": range(30)}, {"poses": [3, 4, 20], "landmarks": [2]}],
)
def test_reduce_then_solve_equals_the_full_solve(graph, removed):
    form = eif.construct(graph)
    reduced = eif.reduce(form, **removed)
    assert not set(reduced.poses) & set(removed.get("poses", ()))
    assert not set(reduced.landmarks) & set(removed.get("landmarks", ()))
    full = eif.solve(form)
    for solved in (eif.solve(reduced), eif.solve(eif.reduce(reduced, poses=[9], landmarks=[0]))):
        assert_allclose(solved.poses.values, full.poses.values, atol=1e-8)
        assert_allclose(solved.landmarks.values, full.landmarks.values, atol=1e-8)
    assert eif.chi2(full) < eif.chi2(graph) / 2


def test_the_four_steps_reach_what_optimize_does(graph):
    stepped = eif.initialize(graph)
    for _ in range(4):
        stepped = eif.solve(eif.reduce(eif.construct(stepped), landmarks=graph.landmarks.ids))
    assert eif.chi2(stepped) == pytest.approx(graphslam.optimize(graph).chi2)


def test_covariances_equal_the_dense_inverse(graph, dimension):
    result, b = graphslam.optimize(graph), geometry.TANGENT_SIZE[dimension]
    form = eif.construct(result.graph)
    dense = np.linalg.inv(form.omega.toarray())
    assert_allclose(result.joint_covariance(form.poses, form.landmarks), dense, atol=1e-11)
    poses = np.einsum("iaib->iab", dense[: 29 * b, : 29 * b].reshape(29, b, 29, b))
    landmarks = np.einsum(
        "iaib->iab", dense[29 * b :, 29 * b :].reshape(6, dimension, 6, dimension)
    )
    assert_allclose(result.pose_covariances(form.poses), poses, atol=1e-11)
    assert_allclose(result.landmark_covariances(), landmarks, atol=1e-11)
    assert not result.pose_covariances(0).any()


def test_covariances_agree_with_gtsam(graph, dimension):
    result = graphslam.optimize(graph)
    problem = Problem.of(result.graph)
    marginals = gtsam.Marginals(
        anchored_factors(Gauge.of(problem), problem.guess),
        gtsam_model.GtsamModel(problem, problem.guess).values(),
    )
    order = gtsam_model.TANGENT_ORDER[dimension]
    ours = [*result.pose_covariances()[:, order][:, :, order], *result.landmark_covariances()]
    for node, covariance in list(enumerate(ours))[1:]:
        assert_allclose(
            covariance, marginals.marginalCovariance(node), atol=5e-3 * covariance.max()
        )
