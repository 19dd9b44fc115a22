import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Cauchy, Graph, Huber, Kind, Termination, Trust, eif, geometry
from tests.worlds import random_poses, world

STEP = [1, 0, 0]
both_dimensions = pytest.mark.parametrize("dimension", [2, 3])
both_engines = pytest.mark.parametrize("engine", ["eif", "gtsam"])


@both_dimensions
@pytest.mark.parametrize("kind", list(Kind)[1:])
@pytest.mark.parametrize("seed", range(4))
def test_no_guess_is_needed_to_reach_the_minimum_near_the_truth(seed, dimension, kind):
    graph, poses, landmarks = world(np.random.default_rng(seed), dimension, [kind], count=80)
    result = graphslam.optimize(graph)
    informed = graph.with_values(poses, landmarks[: len(graph.landmarks)])
    assert result.chi2 == pytest.approx(
        graphslam.optimize(informed, initialize=False).chi2, rel=1e-4
    )
    assert result.summary.termination is Termination.CONVERGED
    assert result.warnings == []
    assert np.isnan(graph.poses.values).all()


@both_dimensions
@pytest.mark.parametrize("mounted", [False, True])
def test_both_engines_agree_on_every_kind(rng, dimension, mounted):
    graph = world(
        rng, dimension, list(Kind)[1:], count=12, sigma=1e-3, mounted=mounted, loss=Huber()
    )[0]
    ours, theirs = (graphslam.optimize(graph, engine=engine) for engine in ("eif", "gtsam"))
    assert theirs.summary.costs[-1] == pytest.approx(ours.summary.costs[-1], rel=1e-3)
    assert_allclose(theirs.landmarks.values, ours.landmarks.values, atol=1e-4)


@both_engines
@pytest.mark.parametrize(
    ("loss", "expected"), [(None, 10.0), (Huber(1), 1 / 9), (Cauchy(1), 1 / 900)]
)
def test_losses_bound_an_outliers_pull(engine, loss, expected):
    graph = Graph()
    graph.add_point(0, [1] * 10, [[5, 0]] * 9 + [[105, 0]], sigmas=1, loss=loss)
    result = graphslam.optimize(graph, engine=engine, tolerance=1e-12)
    assert result.landmarks.at(1)[0] - 5 == pytest.approx(expected, rel=1e-2)


@both_engines
def test_separate_parts_are_each_anchored(engine):
    graph = Graph()
    graph.add_odometry([0, 70], [1, 71], STEP, sigmas=0.1)
    graph.add_poses(70, [5, 5, np.pi / 2])
    result = graphslam.optimize(graph, engine=engine)
    assert "2 separate parts" in result.warnings[0]
    assert "pose 0, pose 70" in result.warnings[0]
    assert_allclose(result.poses.at(71), [5, 6, np.pi / 2], atol=1e-9)


@both_engines
def test_under_constrained_variables_are_named(engine):
    graph = Graph()
    graph.add_odometry([0, 1, 40], [1, 2, 41], STEP, sigmas=0.1)
    graph.add_relative_pose(2, 40, STEP, information=np.diag([1, 1, 0]))
    graph.add_bearing(1, 77, 0.5, sigmas=0.1)
    graph.add_point(1, 78, [1, 1], sigmas=0.1)
    result = graphslam.optimize(graph, engine=engine)
    assert "determine pose 40, pose 41, landmark 77." in result.warnings[0]
    assert result.chi2 < 1e-9
    assert np.isinf(result.landmark_covariances(77)[0, 0])
    assert np.isfinite(result.landmark_covariances(78)).all()


def test_fixed_poses_stay_and_muted_factors_do_not_count():
    graph = Graph()
    graph.add_odometry([0, 2], [2, 1], STEP, sigmas=0.1)
    graph.add_poses([0, 1], [[10, 0, 0], [13, 0, 0]], fixed=True)
    graph.set_trust(graph.add_relative_pose(0, 2, [50, 9, 1], sigmas=0.1), Trust.MUTE)
    result = graphslam.optimize(graph)
    assert_allclose(result.poses.values[:, 0], [10, 13, 11.5])
    assert result.chi2 == pytest.approx(50)


@both_dimensions
def test_priors_carry_the_map_to_their_far_frame(rng, dimension):
    graph, poses, _ = world(rng, dimension, [Kind.POINT])
    earth_T_map = random_poses(rng, dimension, 1, 2.0)[0]
    earth_T_map[:2] += [500_000, 5_000_000]
    fixes = geometry.transform(earth_T_map, geometry.position(poses))
    graph.add_position_prior(np.arange(5, 30), fixes[5:], sigmas=0.05)
    result = graphslam.optimize(graph)
    assert_allclose(geometry.position(result.poses.values), fixes, atol=0.1)
    assert result.warnings == []


@both_dimensions
def test_robots_that_share_only_landmarks_are_joined(rng, dimension):
    graph, _, landmarks = world(rng, dimension, [Kind.RANGE_BEARING])
    cut = graph.filter_factors(
        lambda table: table.ids % 10 != (9 if table.kind.links_poses else 10)
    )
    result = graphslam.optimize(cut)
    assert_allclose(result.landmarks.values, landmarks, atol=0.5)
    assert result.chi2 < graphslam.optimize(graph).chi2
    assert result.warnings == []


def test_a_very_long_chain_keeps_its_covariance():
    graph, count = Graph(), 50_000
    graph.add_odometry(np.arange(count), np.arange(count) + 1, STEP, sigmas=0.01)
    assert graphslam.optimize(graph).pose_covariances(count)[2, 2] == pytest.approx(5, rel=1e-3)


def test_running_out_of_iterations_is_not_convergence(rng):
    graph = world(rng, 2, [Kind.POINT], sigma=0.1)[0]
    result = graphslam.optimize(graph, initialize=False, max_iterations=1)
    assert result.summary.termination is Termination.MAX_ITERATIONS
    assert "did not converge" in result.warnings[0]
    assert result.summary.initial_chi2 == pytest.approx(eif.chi2(graph))


def test_an_empty_graph_is_refused():
    with pytest.raises(graphslam.GraphError, match="no factors"):
        graphslam.optimize(Graph())


@pytest.mark.long
def test_what_is_left_free_does_not_run_away():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        graph = world(rng, 2, [Kind.RANGE, Kind.BEARING])[0]
        sparse = graph.filter_factors(
            lambda table, rng=rng: (
                rng.random(len(table)) < (0.7 if table.kind.links_poses else 0.05)
            )
        )
        assert np.abs(graphslam.optimize(sparse).poses.values).max() < 1e5
