import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import Graph, Kind, Trust, geometry
from graphslam.geometry import retract
from graphslam.robust.innovation import InnovationTest
from graphslam.robust.problem import OutlierProblem
from tests.commands import run
from tests.faulty_graphs import GENERATORS, WRONG_M, Drive, error_m, wheel_slip
from tests.spoiling import PATTERNS, spoiled
from tests.worlds import laps, overruled, random_poses, world


def rejected(result):
    return {rejection.id for rejection in result.rejected}


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_logarithm_undoes_the_exponential(rng, dimension):
    tangents = (
        rng.normal(size=(20, geometry.TANGENT_SIZE[dimension]))
        * np.geomspace(1e-9, 0.8, 20)[:, None]
    )
    poses = retract(np.tile(geometry.identity(dimension), (20, 1)), tangents)
    assert_allclose(geometry.logarithm(poses), tangents, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_distance_is_what_the_factor_adds_to_chi2(rng, dimension):
    graph = world(rng, dimension, [Kind.RELATIVE_POSE], count=60)[0]
    full, case = graphslam.optimize(graph), OutlierProblem.of(graph)
    test, ratios = InnovationTest(case.problem), []
    for factor in np.flatnonzero(case.suspect):
        used, copy = np.arange(len(case.ids)) != factor, graph.copy()
        copy.set_trust(case.ids[factor], Trust.MUTE)
        without = graphslam.optimize(copy)
        for mask, state in (used, without.poses.values), (used | True, full.poses.values):
            state = state.copy()
            motions = test.sampler.errors(case.gauge(mask, state), state, mask)
            distance = test.each(state, motions, mask, case.suspect).mahalanobis[factor]
            ratios.append(distance / (full.chi2 - without.chi2))
    assert 0.9 < np.median(ratios) < 1.25
    assert 0.4 < min(ratios) < max(ratios) < 2.5


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("overstated", [0.2, 1, 30])
def test_false_closures_are_found_whatever_noise_is_stated(rng, dimension, pattern, overstated):
    graph = laps(rng, dimension, overstated=overstated)
    clean = graphslam.optimize(graph)
    assert len(graphslam.optimize(graph, robust=True).rejected) <= 2
    dirty, false = spoiled(graph, clean, pattern, 0.5)
    result = graphslam.optimize(dirty, robust=True)
    assert len(rejected(result) ^ set(false.tolist())) <= 4
    assert np.abs(result.poses.values - clean.poses.values)[:, :dimension].max() < 0.2
    assert result.graph.factor_count == dirty.factor_count
    assert len(result.warnings) == (overstated < 1)


def test_five_closures_that_agree_overrule_an_earlier_one(rng):
    graph, false, true = overruled(rng)
    alone = graph.copy()
    alone.set_trust(true, Trust.MUTE)
    assert rejected(graphslam.optimize(alone, robust=True)) == set(true)
    (rejection,) = graphslam.optimize(graph, robust=True).rejected
    assert (rejection.id, rejection.kind, rejection.variables) == (
        false,
        Kind.RELATIVE_POSE,
        (0, 100),
    )
    assert rejection.reason.startswith("pose 0 to pose 100: contradicts the others")
    graph.set_trust(false, Trust.KEEP)
    assert rejected(graphslam.optimize(graph, robust=True)) == set(true)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", [Kind.POINT, Kind.RANGE_BEARING, Kind.POSITION_PRIOR])
def test_false_sightings_and_fixes_are_found(rng, dimension, kind):
    graph = world(rng, dimension, [kind], count=90)[0]
    clean, table = graphslam.optimize(graph), graph.factors[kind]
    wrong = table.take(np.arange(0, len(table), 5))
    false = graph.add_factors(
        kind,
        wrong.variables[:, 0],
        (wrong.variables[:, 1] + 1) % 6 if kind.is_sighting else None,
        wrong.measurements + (0 if kind.is_sighting else 40),
        information=wrong.information,
        mounting=wrong.mountings,
    )
    assert "try --robust" in graphslam.optimize(graph).warnings[0]
    result = graphslam.optimize(graph, robust=True)
    assert rejected(result) >= set(false.tolist())
    assert len(result.rejected) <= len(false) + 2
    assert_allclose(result.poses.values[:, :dimension], clean.poses.values[:, :dimension], atol=0.1)


@pytest.mark.parametrize("dimension", [2, 3])
def test_robots_in_unrelated_frames_are_joined_by_the_closures_that_agree(rng, dimension):
    graph = laps(rng, dimension)
    clean = graphslam.optimize(graph)
    graph.set_trust([99, 199], Trust.MUTE)
    graph.add_poses([100, 200], random_poses(rng, dimension, 2, 30))
    dirty, false = spoiled(graph, clean, "random", 0.8)
    result = graphslam.optimize(dirty, robust=True)
    assert len(rejected(result) ^ {99, 199, *false.tolist()}) <= 4


def test_a_graph_with_no_odometry_or_no_suspects_is_solved():
    for kind in (Kind.RELATIVE_POSE, Kind.ODOMETRY):
        graph = Graph()
        graph.add_factors(kind, range(8), [*range(1, 8), 0], [1, 0, np.pi / 4], sigmas=0.1)
        result = graphslam.optimize(graph, robust=True)
        assert (result.rejected, result.warnings) == ([], [])
        assert result.chi2 < 1e-9


def test_the_command_lists_draws_and_obeys(cli_json, tmp_path, rng):
    graph, source = laps(rng, 2), tmp_path / "in.g2o"
    graph.add_relative_pose(10, 150, [0, 0, 0], sigmas=0.02)
    graphslam.write(graph, source)
    line = len(source.read_text().splitlines())
    solve = "optimize", source, "-o", tmp_path / "out.g2o"
    assert "try --robust" in run(*solve)
    report = cli_json(*solve, "--robust", "-o", tmp_path / "a.png")
    assert [(r["id"], r["variables"]) for r in report["rejections"]] == [(line, [10, 150])]
    assert graphslam.read(tmp_path / "out.g2o").factor_count == report["factors"] - 1
    assert "withdrawn" in run(*solve, "--mute", line)
    assert f"  {line} " not in run(*solve, "--robust", "--keep", line)
    assert "no factor 1;" in run(*solve, "--keep", 1, status=2)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("generator", GENERATORS)
def test_any_sort_of_factor_may_be_false(generator, dimension):
    faulty = generator(1000, dimension)
    result = graphslam.optimize(faulty.graph, robust=True)
    assert len(rejected(result) ^ set(faulty.false.tolist())) <= 2
    assert rejected(result)
    assert error_m(result, faulty) < WRONG_M
    clean = generator(1000, dimension, faulty=False).graph
    result = graphslam.optimize(clean, robust=True)
    assert (len(result.rejected) <= clean.factor_count // 200, result.warnings) == (True, [])


def test_a_step_that_is_kept_is_not_rejected():
    graph, _, (slip,) = wheel_slip(1, 2)
    assert rejected(graphslam.optimize(graph, robust=True)) == {slip}
    graph.set_trust(slip, Trust.KEEP)
    assert slip not in rejected(graphslam.optimize(graph, robust=True))


def test_a_cut_that_cannot_be_placed_is_warned_of():
    drive = Drive(0, 2, laps=2)
    (slip,) = drive.odometry([drive.lap + 22], drive.planar(0, 0, 1))
    first = np.delete(np.arange(drive.lap), np.arange(20, 26))
    seen = drive.seen(first, first + drive.lap)
    drive.graph.add_relative_pose(first, first + drive.lap, seen, sigmas=drive.sigmas)
    drive.graph.set_trust(np.arange(drive.lap), Trust.KEEP)
    result = graphslam.optimize(drive.graph, robust=True)
    assert rejected(result) == {slip}
    assert any(f"7 steps from pose {drive.lap + 19} to" in w for w in result.warnings)


def test_a_burst_of_offset_fixes_is_not_blamed_on_the_odometry():
    for burst, warned in (range(30, 55), False), (range(12), True):
        drive = Drive(0, 2, laps=2)
        drive.odometry()
        points = drive.truth[:, :2] + drive.rng.normal(0, 0.2, (drive.count, 2))
        points[burst] += 8
        poses = np.arange(drive.count)
        ids = drive.graph.add_factors(Kind.POSITION_PRIOR, poses, None, points, sigmas=0.2)
        result = graphslam.optimize(drive.graph, robust=True)
        assert rejected(result) == set(ids[burst].tolist())
        assert any("may be the false one instead" in w for w in result.warnings) == warned


def test_a_false_pose_prior_is_rejected_and_not_the_steps_beside_it():
    drive = Drive(0, 2, laps=1)
    drive.odometry()
    priors = drive.moved(drive.truth, drive.sigmas)
    priors[20, 0] += 5
    poses = np.arange(drive.count)
    ids = drive.graph.add_factors(Kind.POSE_PRIOR, poses, None, priors, sigmas=drive.sigmas)
    assert rejected(graphslam.optimize(drive.graph, robust=True)) == {ids[20]}


@pytest.mark.parametrize(
    ("case", "false", "chi2"),
    [
        ("robust-surveyed-beacons/in.slam", set(), 0),
        ("odometry-slip/in.g2o", {91}, 229.8),
        ("run-gap-taken-for-odometry/in.g2o", {269}, 228.2),
        ("odometry-reset/log", set(), 138.2),  # its reader bridges the jump
    ],
)
def test_the_explanation_that_rejects_least_wins(cases, case, false, chi2):
    result = graphslam.optimize(graphslam.read(cases / "graphs" / case), robust=True)
    assert (rejected(result), result.chi2) == (false, pytest.approx(chi2, abs=0.1))


def test_look_alike_rows_of_seats_do_not_mislead(data):
    source = data / "outliers" / "lecture_hall.g2o"
    result = graphslam.optimize(graphslam.read(source), robust=True)
    truth = np.loadtxt(source.with_suffix(".truth.txt"))
    points = result.poses.values[result.poses.rows(truth[:, 0].astype(int)), :2]
    misses = geometry.transform(geometry.align(truth[:, 1:3], points), points) - truth[:, 1:3]
    assert np.sqrt(np.mean(np.sum(misses**2, axis=1))) <= 0.35


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_steps_that_contradict_each_other_the_less_precise_goes(order):
    graph = Graph()
    graph.add_odometry(np.arange(40), np.arange(1, 41), [1, 0, 0], sigmas=0.01)
    for x, sigma in [(1, 0.01), (6, 0.2)][::order]:
        graph.add_odometry(40, 41, [x, 0, 0], sigmas=sigma)
    result = graphslam.optimize(graph, robust=True)
    assert result.poses.values[-1, 0] == pytest.approx(41, abs=0.05)
    assert "(pose 40 to pose 41) contradict each other" in result.warnings[0]
