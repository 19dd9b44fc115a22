"""Types of variable and factor that a user defines."""

import math
import pickle
import subprocess
import sys
import zipfile

import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.optimize import least_squares

import graphslam
from graphslam import (
    LANDMARK,
    POSE,
    FormatError,
    Graph,
    GraphError,
    Termination,
    eif,
    geometry,
    se2,
    se3,
)
from tests.worlds import chain, world

SCALE = graphslam.vector_type("scale", 1)
POSITION, CLOCK = graphslam.vector_type("position", 3), graphslam.vector_type("clock", 1)
LIGHT_MPS = 299_792_458.0


@graphslam.factor_type(POSE, LANDMARK, SCALE, measurement_size=1)
def scaled_range(pose, beacon, s, z):
    return (s[0] * np.hypot(beacon[0] - pose[0], beacon[1] - pose[1]) - z[0],)


@graphslam.factor_type(POSITION, CLOCK)
def pseudorange(position, clock, z):
    return (np.linalg.norm(position - z[:3]) + z[4] * clock[0] - z[3],)


def ranged_drive(rng, scale=1.07, count=60):
    """A drive among beacons whose ranges are too long, with rough guesses of the beacons."""
    graph, poses, beacons = world(rng, 2, [], count=count)
    seers, seen = np.repeat(np.arange(count), 6), np.tile(np.arange(6), count)
    ranges = scale * np.linalg.norm(poses[seers, :2] - beacons[seen], axis=1)
    graph.add_landmarks(np.arange(6), beacons + rng.normal(0, 0.3, beacons.shape))
    graph.add_variables(SCALE, [0], [[1.0]])
    ids = graph.add(scaled_range, (seers, seen, 0), rng.normal(ranges, 0.02)[:, None], sigmas=0.02)
    return graph, ids


@pytest.mark.parametrize("engine", ["eif", "gtsam"])
def test_a_third_variable_finds_a_range_scale(rng, engine):
    result = graphslam.optimize(ranged_drive(rng, count=30)[0], engine=engine)
    sigma = result.covariances(SCALE, 0).item() ** 0.5
    assert not result.warnings and 0 < sigma < 0.01
    assert abs(result.variables(SCALE).at(0).item() - 1.07) < 3 * sigma


def test_the_raw_plaza_ranges_are_seven_percent_too_long():
    log = loadmat(gtsam.findExampleDataFile("Plaza2_.mat"))
    steps, ranges = log["DR"], log["TD"]
    graph, poses = Graph(), np.arange(len(steps))
    motions = np.column_stack([steps[:, 1], 0 * poses, steps[:, 2]])
    graph.add_odometry(poses, poses + 1, motions, sigmas=[0.02, 0.02, 0.01])
    ends = np.searchsorted(steps[:, 0], ranges[:, 0]), ranges[:, 2].astype(int)
    plain = graph.copy()
    plain.add_range(*ends, ranges[:, 3], sigmas=0.55)
    start = graphslam.optimize(plain)
    graph.add_poses(start.poses.ids, start.poses.values)
    graph.add_landmarks(start.landmarks.ids, start.landmarks.values)
    graph.add_variables(SCALE, [0], [[1.0]])
    graph.add(scaled_range, (*ends, 0), ranges[:, 3:], sigmas=0.55)
    (scale,) = graphslam.optimize(graph).variables(SCALE).at(0)
    print(f"Plaza2's range scale is {scale:.4f}")
    assert scale == pytest.approx(1.069, abs=0.005)


@pytest.mark.parametrize("unit", [1.0, LIGHT_MPS], ids=["metres", "seconds"])
def test_a_graph_of_vectors_alone_gives_least_squares_with_covariances(rng, unit):
    epochs, home = 5, np.array([4_027_893.0, 307_045.0, 4_919_475.0])
    sky = home / np.linalg.norm(home) + 0.5 * rng.normal(size=(epochs, 8, 3))
    satellites = 26.6e6 * sky / np.linalg.norm(sky, axis=2, keepdims=True)
    truth = np.column_stack([home + rng.normal(0, 20, (epochs, 3)), rng.normal(0, 3e4, epochs)])
    ranges = np.linalg.norm(satellites - truth[:, None, :3], axis=2) + truth[:, 3:]
    ranges += rng.normal(0, 3, ranges.shape)
    graph, ids = Graph(), np.repeat(np.arange(epochs), 8)
    z = np.column_stack([satellites.reshape(-1, 3), ranges.ravel(), np.full(len(ids), unit)])
    graph.add(pseudorange, (ids, ids), z, sigmas=3)
    result = graphslam.optimize(graph)
    assert result.summary.termination is Termination.CONVERGED and not result.warnings

    units = np.array([1, 1, 1, unit])
    for k in range(epochs):

        def residuals(offset, k=k):
            x = truth[k] + offset
            return (np.linalg.norm(satellites[k] - x[:3], axis=1) + x[3] - ranges[k]) / 3

        def jacobian(offset, k=k):
            rays = truth[k, :3] + offset[:3] - satellites[k]
            return np.column_stack([rays / np.linalg.norm(rays, axis=1)[:, None], np.ones(8)]) / 3

        best = least_squares(residuals, np.zeros(4), jacobian, method="lm")
        found = np.append(result.variables(POSITION).at(k), result.variables(CLOCK).at(k))
        assert_allclose(found * units, truth[k] + best.x, rtol=0, atol=1e-3)
        joint = result.joint_covariance(variables={POSITION: [k], CLOCK: [k]})
        assert_allclose(
            joint * np.outer(units, units), np.linalg.inv(best.jac.T @ best.jac), 1e-3, 1e-3
        )
        assert_allclose(result.covariances(POSITION, k), joint[:3, :3], 1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_vector_may_be_longer_than_a_pose(rng, dimension, tmp_path):
    curve = graphslam.vector_type("curve", 8)

    @graphslam.factor_type(curve)
    def sample(coefficients, z):
        return ((coefficients * z[:8]).sum() - z[8],)

    graph, rows = Graph(dimension), rng.normal(size=(2, 30, 9))
    for own in 0, 1:
        graph.add(sample, own, rows[own], sigmas=0.5)
    graphslam.write(graph, tmp_path / "curves.slam")
    result = graphslam.optimize(graphslam.read(tmp_path / "curves.slam"))
    for own, (design, values) in enumerate((r[:, :8], r[:, 8]) for r in rows):
        assert_allclose(
            result.variables(curve).at(own), np.linalg.lstsq(design, values)[0], atol=1e-7
        )
        assert_allclose(
            result.covariances(curve)[own], np.linalg.inv(4 * design.T @ design), atol=1e-8
        )


@pytest.mark.parametrize(("dimension", "group"), [(2, se2), (3, se3)])
@pytest.mark.parametrize("offset_m", [0.0, 5e6])
def test_the_pose_algebra_gives_what_the_built_in_factor_does(rng, dimension, group, offset_m):
    def miss(a, b, z):
        return group.log(group.between(z, group.between(a, b)))

    @graphslam.factor_type(POSE, POSE)
    def own_closure(a, b, z):
        return miss(a, b, z)

    whole = world(rng, dimension, [graphslam.Kind.RELATIVE_POSE], sigma=1e-3)[0]
    whole.add_poses(
        0, geometry.identity(dimension) + offset_m * np.eye(len(whole.poses.values[0]))[0]
    )
    closures = whole.factors["relative_pose"]
    graph = whole.filter_factors(lambda table: np.full(len(table), table.kind.is_odometry))
    graph.add(
        own_closure,
        tuple(closures.variables.T),
        closures.measurements,
        information=closures.information,
    )
    ours, theirs = graphslam.optimize(graph), graphslam.optimize(whole)
    assert not ours.warnings
    assert_allclose(
        geometry.logarithm(geometry.between(ours.poses.values, theirs.poses.values)), 0, atol=1e-4
    )
    assert_allclose(ours.pose_covariances(), theirs.pose_covariances(), rtol=0.02, atol=1e-6)


def test_a_function_that_numba_cannot_compile_runs_with_a_warning():
    gains = {"left": 2.0}

    @graphslam.factor_type(SCALE)
    def looked_up(s, z):
        return (gains["left"] * s[0] - z[0],)

    graph = Graph()
    graph.add(looked_up, 0, 3.0, sigmas=1)
    result = graphslam.optimize(graph)
    assert result.variables(SCALE).at(0) == pytest.approx(1.5)
    (warning,) = result.warnings
    assert "looked_up runs as plain Python" in warning and "dict" in warning


def test_a_function_follows_a_constant_that_has_changed():
    gain = np.array([2.0])

    @graphslam.factor_type(SCALE)
    def amplified(s, z):
        return (gain[0] * s[0] - z[0], 0)

    graph = Graph()
    graph.add(amplified, 0, 3.0, sigmas=1)
    for gain[0] in 2.0, 6.0:
        result = graphslam.optimize(graph)
        assert result.variables(SCALE).at(0) == pytest.approx(3 / gain[0]) and not result.warnings


def logarithm(s, z):
    return (math.log(s[0]) - z[0],)


def raising(s, z):
    if z[0] > 5:
        raise ValueError("too far")
    return (s[0] - z[0],)


def ragged(s, z):
    return (s[0] - z[0],) if z[0] < 5 else (s[0], z[0])


def overrunning(s, z):
    return (s[0] - z[int(z[0] > 5)],)


def undefined(s, z):
    return (s[0] - np.sqrt(5 - z[0]),)


@pytest.mark.parametrize(
    ("function", "words"),
    [(raising, "too far"), (ragged, "length 2"), (overrunning, "IndexError"), (undefined, "NaN")],
)
def test_a_fault_names_the_type_and_the_factor(function, words):
    graph = Graph()
    graph.add(graphslam.factor_type(SCALE)(function), [0, 0, 0], [1, 9, 2], sigmas=1, ids=[4, 5, 6])
    with pytest.raises(GraphError, match=words) as caught:
        graphslam.optimize(graph)
    assert function.__name__ in str(caught.value) and "factor 5" in str(caught.value)


def test_a_step_to_where_a_residual_is_undefined_is_shortened_or_reported():
    graph = Graph()
    graph.add_variables(SCALE, 0, 10.0)
    graph.add(graphslam.factor_type(SCALE)(logarithm), 0, 0.0, sigmas=1)
    result = graphslam.optimize(graph)
    assert result.variables(SCALE).at(0) == pytest.approx(1) and not result.warnings

    @graphslam.factor_type(SCALE)
    def walled(s, z):
        return (s[0] - z[0] if s[0] > 1 else np.nan,)

    graph = Graph()
    graph.add_variables(SCALE, 0, 10.0)
    graph.add(walled, 0, 0.0, sigmas=1, ids=3)
    result = graphslam.optimize(graph)
    assert result.summary.termination is Termination.DIVERGED
    assert "walled gives NaN or infinity for factor 3" in result.warnings[0]


def test_slips_in_defining_and_adding_are_explained():
    graph = chain(2)
    for call, words in [
        (
            lambda: graph.add(scaled_range, (0, 1, 0), 2.0, sigmas=[1, 1]),
            "scaled_range returns a residual of length 1",
        ),
        (
            lambda: graph.add(scaled_range, (0, 1), 2.0, sigmas=1),
            r"\(pose, landmark, custom.scale\)",
        ),
        (lambda: graph.add(pseudorange, (0, 0), [1.0, 2.0, 3.0], sigmas=1), "reads past the end"),
        (lambda: graph.add(scaled_range, (0, 1, 0), np.nan, sigmas=1), "not finite"),
        (lambda: graph.add_variables(SCALE, 0, [1.0, 2.0]), "custom.scale has shape"),
        (lambda: graphslam.factor_type(POSE, SCALE)(raising), r"must take the arguments \(pose"),
        (lambda: graphslam.vector_type("empty", 0), "above 0"),
    ]:
        with pytest.raises(GraphError, match=words):
            call()
    with pytest.raises(TypeError, match="decorate"):
        graph.add(raising, 0, 1.0, sigmas=1)
    assert graph.factor_count == 2


def test_two_functions_of_one_name_are_not_taken_for_one():
    def biased(bias):
        return graphslam.factor_type(SCALE)(lambda s, z: (s[0] + bias - z[0],))

    graph = Graph()
    graph.add(biased(1.0), 0, 1.0, sigmas=1)
    with pytest.raises(GraphError, match="a name of its own"):
        graph.add(biased(2.0), 1, 1.0, sigmas=1)


def test_a_lack_of_guesses_is_reported(rng):
    graph = ranged_drive(rng)[0]
    graph = graph.with_values(graph.poses.values, graph.landmarks.values * np.nan)
    assert any("landmark 0, " in w and "no guess" in w for w in graphslam.optimize(graph).warnings)


def test_robust_mode_rejects_a_false_one(rng):
    graph, _ = ranged_drive(rng)
    false = graph.add(scaled_range, ([5, 20], [1, 2], 0), [70.0, 90.0], sigmas=0.02)
    result = graphslam.optimize(graph, robust=True)
    assert set(false.tolist()) <= {r.id for r in result.rejected} and len(result.rejected) <= 4
    assert "pose 20 to landmark 2 to custom.scale 0" in result.rejected[-1].reason
    assert result.variables(SCALE).at(0) == pytest.approx(1.07, abs=0.01)


@pytest.mark.parametrize(
    "going", [{"poses": range(10, 20)}, {"variables": {SCALE: [0]}}, {"landmarks": [1]}]
)
def test_marginalising_keeps_the_means_and_covariances_of_the_rest(rng, going, tmp_path):
    full = graphslam.optimize(ranged_drive(rng, count=30)[0])
    graphslam.write(eif.marginalize(full.graph, **going), tmp_path / "smaller.slam")
    small = graphslam.optimize(graphslam.read(tmp_path / "smaller.slam"), initialize=False)
    rest = {"poses": [5, 29], "landmarks": [0], "variables": {SCALE: small.variables(SCALE).ids}}
    assert_allclose(small.poses.values, full.poses.at(small.poses.ids), atol=1e-4)
    assert_allclose(small.joint_covariance(**rest), full.joint_covariance(**rest), 1e-3, 1e-8)


def test_a_merge_keeps_each_maps_own_variables_apart_unless_told(rng):
    maps = [ranged_drive(np.random.default_rng(1), scale)[0] for scale in (1.05, 1.1)]
    merged = graphslam.merge(maps, transforms={1: [0, 0, 0]})
    assert_allclose(merged.variables(SCALE).values.ravel(), [1.05, 1.1], atol=0.01)
    assert len(graphslam.merge(maps, shared_landmarks=True).variables(SCALE)) == 1


def test_a_file_names_its_types_and_is_refused_where_they_are_unknown(rng, tmp_path):
    result, path = graphslam.optimize(ranged_drive(rng)[0]), tmp_path / "ranges.slam"
    graphslam.write(result, path)
    assert graphslam.optimize(graphslam.read(path)).chi2 == pytest.approx(result.chi2)
    assert pickle.loads(pickle.dumps(result)).variables(SCALE).at(0) == result.variables(SCALE).at(
        0
    )
    assert (
        "custom.scaled_range factors: left out" in graphslam.write(result, tmp_path / "a.g2o")[-1]
    )

    command = [sys.executable, "-m", "graphslam_services", "info", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "type 'custom.scaled_range' is unknown" in done.stderr

    graphslam.write(chain(2), old := tmp_path / "old.slam")
    for file, version in (old, 1), (path, 2):
        assert f'"version": {version}' in zipfile.ZipFile(file).read("manifest.json").decode()

    graph, size = Graph(), graphslam.vector_type("resized", 2)
    graph.add(size.prior, 0, [1, 2], sigmas=1)
    graphslam.write(graph, path)
    graphslam.vector_type("resized", 3)
    with pytest.raises(FormatError, match="resized has the size 2"):
        graphslam.read(path)
