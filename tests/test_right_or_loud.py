"""Ordinary graphs with several minima are solved to the right one, and doubtful results say so."""

import re

import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, Kind, Termination, Trust, eif, geometry
from graphslam.interop import from_gtsam
from tests.hard_graphs import MAKERS, UTM, Drive, outcome
from tests.worlds import chain, laps, random_poses, simulated


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize(
    "seeds", [[100], pytest.param(range(101, 106), marks=pytest.mark.long)], ids=["one", "more"]
)
def test_each_kind_reaches_the_minimum_that_the_truth_does(kind, seeds):
    for seed in seeds:
        result, right = outcome(kind, seed)
        assert right or (result.warnings and seed > 100), seed
        assert not right or not result.warnings or "ambiguous" in result.warnings[0], seed


@pytest.mark.parametrize(
    ("case", "chi2"),
    [
        ("gps-as-pose-prior", 0.004),
        ("surveyed-beacons-local-minimum", 0),
        ("unknown-beacon-mirror", 1150.43),
        ("uwb-ceiling-mirror", 0),
        ("bearing-only-local-minimum", 730.58),
        ("start-extra-turn", 810.35),
        ("rigid-link", 1.121),
        ("compass-prior", 0),
        ("utm-never-converges", 0),
    ],
)
def test_the_known_cases(cases, case, chi2):
    result = graphslam.optimize(graphslam.read(next((cases / "graphs" / case).glob("in.*"))))
    assert result.chi2 == pytest.approx(chi2, rel=1e-4, abs=1e-3) and not result.warnings


@pytest.mark.parametrize(
    ("name", "best"), [("plaza1", 2660.5), ("plaza2", 1454.1), ("tiers", 4098.4)]
)
def test_real_ranges_need_no_vertices(data, tmp_path, name, best):
    text = (data / "ranges" / f"{name}.pyfg").read_text()
    (tmp_path / "bare.pyfg").write_text(re.sub(r"(?m)^VERTEX.*\n", "", text))
    result = graphslam.optimize(graphslam.read(tmp_path / "bare.pyfg"))
    assert result.chi2 < 1.001 * best and not result.warnings


def test_a_beacon_beside_a_straight_drive_is_ambiguous():
    world = Drive(0, 2)
    ids = world.drive(np.zeros(3), np.zeros(30), sigma_rad=1e-4)
    ranges = np.linalg.norm(world.poses[:, :2] - [12, 6], axis=1)
    world.graph.add_range(ids, 4, world.noisy(ranges, 0.1), sigmas=0.1)
    (warning,) = graphslam.optimize(world.graph).warnings
    assert warning.startswith("ambiguous") and "landmark 4 up to 11.9 m" in warning


def test_fixes_on_a_straight_road_leave_the_roll_barely_determined():
    world = Drive(0, 3)
    ids = world.drive(world.anywhere(10), np.zeros(100), sigma_rad=0.001)[::5]
    world.graph.add_position_prior(ids, world.noisy(world.poses[ids, :3], 0.5), sigmas=0.5)
    (warning,) = graphslam.optimize(world.graph).warnings
    assert "roll" in warning and "add_gravity_prior" in warning
    world.graph.add_gravity_prior(0, [0, 0, 1], sigmas=0.02)
    assert not graphslam.optimize(world.graph).warnings


def test_a_cost_far_above_the_noise_is_reported_whatever_the_factors():
    graph = chain(3)
    graph.add_pose_prior([0, 3], [[0, 0, 0], [9, 0, 0]], sigmas=0.1)
    assert "local minimum" in graphslam.optimize(graph).warnings[0]


def test_residuals_that_lean_one_way_are_reported(rng):
    graph, steps = Graph(), np.arange(400)
    motions = rng.normal([1, 0, 0], 0.01, (400, 3))
    motions[100:228, 0] += 0.035  # no one step is far off, nor is the whole cost
    graph.add_odometry(steps, steps + 1, motions, sigmas=0.01)
    graph.add_position_prior(
        np.arange(401), rng.normal(np.outer(np.arange(401), [1, 0]), 0.1), sigmas=0.1
    )
    (warning,) = graphslam.optimize(graph).warnings
    assert re.search(r"lean one way from pose (9|10)\d to pose 2[23]\d", warning)


def test_a_large_share_rejected_is_reported(rng):
    graph = laps(rng, 2)
    graph.set_trust(graph.factors[Kind.RELATIVE_POSE].ids[:120], Trust.REJECTED)
    assert "120 of 200 relative_pose factors are rejected" in graphslam.optimize(graph).warnings[0]


def test_a_rigid_link_is_rigid_and_leaves_the_covariances_right():
    factors, noise = gtsam.NonlinearFactorGraph(), gtsam.noiseModel
    for k in range(4):
        model = noise.Constrained.All(3) if k == 2 else noise.Isotropic.Sigma(3, 0.1)
        factors.add(gtsam.BetweenFactorPose2(k, k + 1, gtsam.Pose2(1, 0, 0), model))
    for k, x in (0, 0), (4, 7):
        factors.add(
            gtsam.PriorFactorPose2(k, gtsam.Pose2(x, 0, 0), noise.Diagonal.Sigmas([2, 2, 0.5]))
        )
    result = graphslam.optimize(from_gtsam(factors))
    assert result.chi2 == pytest.approx(9 / 8.03, rel=1e-4)
    assert result.pose_covariances(0)[0, 0] == pytest.approx(4 - 16 / 8.03, rel=1e-3)
    assert np.diff(result.poses.values[2:4, 0]) == pytest.approx(1, abs=1e-9)


def test_exact_data_far_from_the_origin_converge_at_once():
    graph = Graph()
    graph.add_pose_prior(0, [*UTM + 0.123, 0.3], sigmas=0.01)
    graph.add_odometry([0, 1], [1, 2], [0.1, 0, 0.05], sigmas=[0.01, 0.01, 0.001])
    summary = graphslam.optimize(graph).summary
    assert summary.termination is Termination.CONVERGED and summary.iterations < 3


@pytest.mark.parametrize("seed", range(3))
def test_odometry_that_restarts_is_named_and_bridged(tmp_path, seed):
    whole = graphslam.optimize(simulated(tmp_path, labelled=True, seed=seed, laps=1)[0])
    assert not whole.warnings
    rows = (tmp_path / "odometry.csv").read_text().splitlines()
    table = np.loadtxt(rows[1:], delimiter=",")
    if table.shape[1] == 3:  # speeds, whose integral the graph has
        table = np.column_stack(eif.dead_reckon(graphslam.read(tmp_path)).path()[1:])
    cut = len(table) // (2 + seed)
    table[cut:, 1:] = geometry.between(table[cut, 1:], table[cut:, 1:])
    np.savetxt(
        tmp_path / "odometry.csv",
        table,
        "%.6f",
        ",",
        header="time_s,x_m,y_m,theta_rad",
        comments="",
    )
    result = graphslam.optimize(graphslam.read(tmp_path))
    (warning,) = result.warnings
    assert f"odometry.csv:{cut + 2}: the odometry jumps" in warning
    assert_allclose(result.landmarks.values, whole.landmarks.values, atol=0.5)


@pytest.mark.parametrize("north", [0, 4e6])
@pytest.mark.parametrize("initialize", [True, False])
def test_gravity_alone_leaves_the_first_position_and_heading_as_given(rng, north, initialize):
    graph, steps = graphslam.Graph(3), np.arange(149)
    forward = geometry.to_3d(np.array([1, 0, 0.03]))
    graph.add_odometry(
        steps, steps + 1, geometry.compose(forward, random_poses(rng, 3, 149, 0.01)), sigmas=0.01
    )
    graph.add_poses(0, geometry.to_3d(np.array([north / 8, north, 2])))
    graph.add_gravity_prior(steps[::5], rng.normal([0, 0, 1], 0.01, (30, 3)), sigmas=0.01)
    result = graphslam.optimize(graph, initialize=initialize)
    first = geometry.to_euler(result.poses.values)[0]
    assert first[[0, 1, 2, 5]] == pytest.approx([north / 8, north, 0, 2], abs=0.01)
    assert result.warnings == []


@pytest.mark.parametrize("seed", [1011, 1048])
def test_a_loop_that_starts_with_a_turn_too_many_or_too_few_is_unwound(seed):
    result, right = outcome("long loop of landmarks", seed)
    assert right and not result.warnings


@pytest.mark.parametrize("seed", [2, 5, 2075])
def test_a_robust_solve_takes_no_beacons_mirror_image_for_false_ranges(seed):
    result, right = outcome("unknown beacons after a straight start, 2D", seed, robust=True)
    assert right and not result.rejected
