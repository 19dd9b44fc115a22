"""Whole maps of the built-in types beyond odometry, closures and sightings of points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import MONOCULAR_SCALE, ORIENTED_LANDMARK, PLANE, Graph, Kind, eif, geometry
from tests.worlds import chain, random_poses, random_values, world

both = pytest.mark.parametrize("dimension", [2, 3])


def seen_from_poses(rng, dimension, variable, *, count=30, odometry=True):
    """A drive that sees each of four variables from each pose, through a mounted sensor."""
    graph, poses, _ = world(rng, dimension, [], count=count)
    graph = graph if odometry else Graph(dimension)
    manifold, mounting = variable.manifold(dimension), random_poses(rng, dimension, 1, 0.3)[0]
    truth, seers, seen = (
        random_values(rng, variable, dimension, 4),
        *np.indices((count, 4)).reshape(2, -1),
    )
    exact = manifold.moved(geometry.inverse(geometry.compose(poses[seers], mounting)), truth[seen])
    noisy = geometry.each(
        manifold.retract, exact, rng.normal(0, 0.01, (len(seen), manifold.tangent_size))
    )
    if variable == PLANE:  # a detector may report either side
        noisy *= rng.choice([-1, 1], (len(noisy), 1))
    getattr(graph, f"add_{variable}")(seers, seen, noisy, sigmas=0.01, mounting=mounting)
    return graph, poses, truth


@both
@pytest.mark.parametrize(
    ("variable", "odometry"), [(ORIENTED_LANDMARK, True), (ORIENTED_LANDMARK, False), (PLANE, True)]
)
def test_markers_and_planes_are_mapped_with_no_guess(rng, dimension, variable, odometry):
    graph, poses, truth = seen_from_poses(rng, dimension, variable, odometry=odometry)
    result = graphslam.optimize(graph)
    assert not result.warnings
    assert_allclose(result.poses.values[:, :dimension], poses[:, :dimension], atol=0.5)
    misses = geometry.each(
        variable.manifold(dimension).local, result.variables(variable).values, truth
    )
    mahalanobis = misses[:, None] @ np.linalg.inv(result.covariances(variable)) @ misses[..., None]
    assert 0 < mahalanobis.max() < 25


@both
@pytest.mark.parametrize("variable", [ORIENTED_LANDMARK, PLANE])
def test_what_marginalising_leaves_on_them_is_exact(rng, dimension, variable):
    full = graphslam.optimize(seen_from_poses(rng, dimension, variable)[0])
    small = graphslam.optimize(eif.marginalize(full.graph, poses=range(8, 20)), initialize=False)
    assert_allclose(small.poses.values, full.poses.at(small.poses.ids), atol=1e-4)
    assert_allclose(small.covariances(variable), full.covariances(variable), 1e-2, 1e-7)


@both
def test_a_false_marker_is_rejected(rng, dimension):
    graph = seen_from_poses(rng, dimension, ORIENTED_LANDMARK)[0]
    (false,) = graph.add_oriented_landmark(9, 2, random_poses(rng, dimension, 1, 2.0), sigmas=0.01)
    rejected = [rejection.id for rejection in graphslam.optimize(graph, robust=True).rejected]
    assert false in rejected and len(rejected) <= 2


def monocular_loop(rng, count=80, drift=0.015):
    """A circle whose scale grows by each step. Odometry does not know; the closure does."""
    step = geometry.to_3d(np.array([1, 0, 2 * np.pi / count]))
    poses = [geometry.identity(3)]
    for _ in range(count - 1):
        poses.append(geometry.compose(poses[-1], step))
    poses, scales = np.array(poses), np.exp(drift * np.arange(count))
    first, second = np.append(np.arange(count - 1), 0), np.append(np.arange(1, count), count - 1)
    motions = geometry.compose(
        geometry.between(poses[first], poses[second]), random_poses(rng, 3, count, 1e-3)
    )
    motions[:, :3] /= scales[first, None]
    ratios = np.append(np.ones(count - 1), scales[-1])
    graph = Graph(3)
    sigmas = np.tile([1e-3] * 6 + [0.02], (count, 1))
    sigmas[-1, -1] = 1e-3
    graph.add_similarity(first, second, np.column_stack([motions, ratios]), sigmas=sigmas)
    return graph, poses, scales


def test_a_similarity_closes_a_loop_whose_scale_has_drifted(rng):
    graph, poses, scales = monocular_loop(rng)
    result = graphslam.optimize(graph)
    assert not result.warnings and result.variables(MONOCULAR_SCALE).at(0) == 1
    assert_allclose(result.variables(MONOCULAR_SCALE).values[:, 0], scales, rtol=0.03)
    assert_allclose(result.poses.values[:, :3], poses[:, :3], atol=0.5)
    assert np.isfinite(result.pose_covariances()).all()

    graph.add_position_prior([0, 20, 40], 3 * poses[[0, 20, 40], :3], sigmas=0.01)
    assert graphslam.optimize(graph).variables(MONOCULAR_SCALE).at(0) == pytest.approx(3, rel=0.05)


def test_a_scale_goes_with_its_pose(rng):
    full = graphslam.optimize(monocular_loop(rng, 20)[0])
    small = graphslam.optimize(eif.marginalize(full.graph, poses=[5, 6]), initialize=False)
    assert small.variables(MONOCULAR_SCALE).ids.tolist() == small.poses.ids.tolist()
    assert_allclose(small.poses.values, full.poses.at(small.poses.ids), atol=1e-3)


PRIORS = {
    "heading": lambda graph, ids, poses: graph.add_heading_prior(
        ids, np.arctan2(*geometry.rotate(poses, np.eye(3)[0]).T[[1, 0]]), sigmas=0.01
    ),
    "gravity": lambda graph, ids, poses: graph.add_gravity_prior(
        ids, 9.81 * geometry.rotate(geometry.inverse(poses), np.eye(3)[2]), sigmas=0.01
    ),
    "height": lambda graph, ids, poses: graph.add_height_prior(ids, poses[:, 2], sigmas=0.01),
    "position": lambda graph, ids, poses: graph.add_position_prior(
        ids[7], poses[7, :3], sigmas=0.01
    ),
}


@pytest.mark.parametrize(
    ("priors", "held"),
    [
        (["gravity"], 4),
        (["gravity", "heading"], 3),
        (["gravity", "height"], 3),
        (["height"], 3),
        (["gravity", "heading", "height"], 2),
        (["gravity", "position"], 1),
        (["position"], 3),
        (["gravity", "heading", "position"], 0),
    ],
    ids=str,
)
def test_priors_pin_what_they_measure_and_the_anchor_holds_the_rest(rng, priors, held):
    graph, poses, _ = world(rng, 3, [Kind.RELATIVE_POSE])
    alone = graphslam.optimize(graph).chi2
    poses = geometry.compose(geometry.from_euler(np.array([[4, 5, 6, 0.3, -0.2, 1.0]])), poses)
    for name in priors:
        PRIORS[name](graph, np.arange(len(poses)), poses)
    result = graphslam.optimize(graph)
    assert not result.warnings and alone <= result.chi2 * (1 + 1e-6) < alone + 150
    assert np.isfinite(result.pose_covariances()).all()
    assert np.count_nonzero(result.pose_covariances(0).diagonal() == 0) == held


def test_a_prior_with_zero_weights_needs_no_type_of_its_own():
    compass, zeros = chain(3), chain(3)
    compass.add_heading_prior([0, 3], 0.5, sigmas=0.05)
    zeros.add_pose_prior([0, 3], [0, 0, 0.5], sigmas=[np.inf, np.inf, 0.05])
    ours, theirs = graphslam.optimize(compass), graphslam.optimize(zeros)
    assert not ours.warnings and not theirs.warnings
    assert_allclose(ours.poses.values[:, 2], 0.5, atol=1e-6)
    assert_allclose(ours.pose_covariances(), theirs.pose_covariances(), atol=1e-8)


def test_two_fixes_in_space_leave_a_roll_that_is_reported(rng):
    graph, poses, _ = world(rng, 3, [])
    graph.add_position_prior([0, 29], poses[[0, 29], :3], sigmas=0.1)
    assert "under-constrained" in graphslam.optimize(graph).warnings[0]


def test_a_start_with_all_poses_at_one_spot_does_not_hold_the_heading():
    graph, poses = chain(4), np.arange(5)
    graph.add_poses(poses, [0, 0, 0])
    graph.add_position_prior(poses, np.outer(poses, [0.6, 0.8]), sigmas=0.1)
    assert graphslam.optimize(graph, initialize=False).chi2 == pytest.approx(0, abs=1e-9)


@both
def test_surveyed_landmarks_and_tapes_between_them_place_a_map(rng, dimension):
    graph, _, landmarks = world(rng, dimension, [Kind.POINT])
    map_T_start = random_poses(rng, dimension, 1, 3.0)[0]
    surveyed = geometry.transform(map_T_start, landmarks)
    graph.add_landmark_prior([0, 1, 2, 3], surveyed[:4], sigmas=0.01)
    graph.add_landmark_range(4, 5, np.linalg.norm(landmarks[4] - landmarks[5]), sigmas=0.01)
    result = graphslam.optimize(graph, associate=True)
    assert not result.warnings
    assert_allclose(result.landmarks.values, surveyed, atol=0.05)


@both
def test_two_robots_that_see_each_other_share_a_frame(rng, dimension):
    graph, ours, _ = world(rng, dimension, [])
    other, theirs, _ = world(rng, dimension, [])
    steps, ids = other.factors[Kind.ODOMETRY], np.arange(30)
    graph.add_odometry(
        *(steps.variables.T + 100), steps.measurements, information=steps.information
    )
    theirs = geometry.compose(random_poses(rng, dimension, 1, 0.5)[0], theirs)
    graph.add_poses(100, geometry.compose(theirs[0], random_poses(rng, dimension, 1, 0.1)[0]))
    polar = geometry.to_polar(geometry.position(geometry.between(ours, theirs)))
    graph.add_pose_range_bearing(ids[::3], ids[::3] + 100, polar[::3], sigmas=0.01)
    graph.add_pose_range(ids[1::3], ids[1::3] + 100, polar[1::3, 0], sigmas=0.01)
    graph.add_pose_bearing(ids[2::3], ids[2::3] + 100, polar[2::3, 1:], sigmas=0.01)
    result = graphslam.optimize(graph)
    found = geometry.between(result.poses.at(ids), result.poses.at(ids + 100))
    assert not result.warnings
    assert_allclose(geometry.position(found), geometry.from_polar(polar), atol=0.5)


def test_dynamic_covariance_scaling_switches_off_a_false_closure():
    graph = chain(10)
    graph.add_relative_pose(0, 10, [-20, 5, 1], sigmas=0.1, loss=graphslam.DCS())
    start = eif.dead_reckon(chain(10)).poses.values
    for engine in "eif", "gtsam":
        assert_allclose(graphslam.optimize(graph, engine=engine).poses.values, start, atol=1e-3)


def test_fixed_false_frees_a_variable_and_silence_does_not():
    graph = chain(2)
    graph.add_poses([0, 2], [[0, 0, 0], [5, 0, 0]], fixed=True)
    graph.add_poses(2, stamps=1.0)
    assert graphslam.optimize(graph).poses.at(2)[0] == 5
    later = Graph()
    later.add_poses(2, fixed=False)
    graph.extend(later)
    assert graphslam.optimize(graph).poses.at(2)[0] == pytest.approx(2)
