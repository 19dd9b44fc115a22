"""An exact path scores 0 against its truth, or the command says why it cannot."""

import itertools
import json

import numpy as np
import pytest

import graphslam
from graphslam import Graph, geometry
from tests.commands import run

EPOCH_S = 1_403_636_580.25
SYMBOL_X = ord("x") << 56
EUROC_HEADER = (
    "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
    "q_RS_z [], v_RS_R_x [m s^-1]"
)
OURS = ["tum", "kitti", "csv", "slam", "g2o", "json"]
TIMED = ["tum", "csv", "slam", "euroc", "xyz", "identity", "wxyz"]
FORMATS = list(dict.fromkeys([*OURS, *TIMED, "ids"]))
FIGURES = "rmse_m", "max_m", "relative_mean_m", "relative_mean_deg"


def drive(seed, dimension=3):
    """Return a smooth, random motion, as a function from seconds to spatial poses."""
    rng = np.random.default_rng(seed)
    rates, phases = rng.uniform(0.1, 0.5, (3, 6)), rng.uniform(0, 6, (3, 6))
    sizes = np.array([3, 3, 1, 0.2, 0.2, 1.5]) * (1 if dimension == 3 else [1, 1, 0, 0, 0, 1])
    return lambda times: geometry.from_euler(
        sizes * np.sin(times[:, None, None] * rates + phases).sum(axis=1)
    )


def every(step_s, start_s=0.0, end_s=20.0):
    return np.arange(start_s, end_s + 1e-9, step_s)


def table(path, *columns, header="", separator=" "):
    parts = (np.asarray(column).reshape(len(column), -1).tolist() for column in columns)
    rows = zip(*parts, strict=True)
    lines = [separator.join(str(value) for part in row for value in part) for row in rows]
    path.write_text("\n".join([header, *lines]).lstrip())
    return path


def save(path, times, poses, *, first_id=0, timed=True):
    """Write in the format that the extension names: one of ours, or as other tools do."""
    kind, ids = path.suffix[1:], np.arange(len(poses), dtype=np.uint64) + np.uint64(first_id)
    stamps, xyz, wxyz = EPOCH_S + times, poses[:, :3], poses[:, [6, 3, 4, 5]]
    if kind == "euroc":
        nanoseconds = (times * 1e9).round().astype(int) + int(EPOCH_S * 100) * 10**7
        return table(path, nanoseconds, xyz, wxyz, times, header=EUROC_HEADER, separator=",")
    if kind == "xyz":
        return table(path, stamps, xyz, header="# time x y z")
    if kind == "identity":
        return table(path, stamps, xyz, np.tile([0, 0, 0, 1], (len(poses), 1)))
    if kind == "wxyz":
        return table(path, stamps, xyz, wxyz, header="# timestamp tx ty tz qw qx qy qz")
    if kind == "ids":
        return table(path, ids, xyz, header="# pose id, x m, y m, z m")
    flat = not poses[:, 2].any()
    values = geometry.to_euler(poses)[:, [0, 1, 5]] if flat else poses
    graph = Graph(2 if flat else 3)
    graph.add_poses(ids, values, stamps=stamps if timed else None)
    graph.add_odometry(ids[:-1], ids[1:], geometry.between(values[:-1], values[1:]), sigmas=1)
    graphslam.write(graph, path)
    return path


def score(path, truth, status=0):
    return json.loads(run("evaluate", path, truth, "--json", status=status).splitlines()[-1])


def worst(report):
    return max(report[name] or 0 for name in FIGURES)


def elsewhere(poses):
    """The same motion in another map frame."""
    tilt = [0.4, -1.2] if poses[:, 2].any() else [0, 0]
    return geometry.compose(geometry.from_euler(np.array([[5, -2, 0, *tilt, 2.0]])), poses)


@pytest.mark.parametrize(
    ("dimension", "first_id", "timed"), [(2, 0, True), (3, 7, True), (3, SYMBOL_X, False)]
)
def test_an_exact_path_scores_nothing_in_every_pair_of_formats(
    tmp_path, dimension, first_id, timed
):
    times, options = every(0.5), {"first_id": first_id, "timed": timed}
    poses, kinds = drive(0, dimension)(times), FORMATS if timed else [*OURS, "ids"]
    paths = [save(tmp_path / f"path.{kind}", times, elsewhere(poses), **options) for kind in kinds]
    truths = [save(tmp_path / f"truth.{kind}", times, poses, **options) for kind in kinds]
    for path, truth in itertools.product(paths, truths):
        report = score(path, truth)
        assert (report["matched"], worst(report) < 1e-4) == (41, True), (path, truth, report)
        oriented = not {path.suffix, truth.suffix} & {".xyz", ".identity", ".ids"}
        assert (report["relative_mean_deg"] is not None) == oriented, (path, truth)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in range(1, 9))]
)
def test_at_other_rates_it_scores_the_error_of_interpolation_or_is_told_why_not(tmp_path, seed):
    rng, motion = np.random.default_rng(seed), drive(seed, 2 + seed % 2)
    steps = [0.05, 0.13, 0.5, 1, 2.5]
    for kinds in list(itertools.product(FORMATS, repeat=2))[:: 1 if seed else 5]:
        path_step, truth_step = rng.choice(steps, 2, replace=False)
        ours, theirs = every(path_step), every(truth_step)
        path = save(tmp_path / f"path.{kinds[0]}", ours, elsewhere(motion(ours)))
        truth = save(tmp_path / f"truth.{kinds[1]}", theirs, motion(theirs))
        numbered = set(kinds) <= {"csv", "slam", "g2o", "ids"}
        if set(kinds) <= set(TIMED):
            report, step = score(path, truth), min(path_step, truth_step if path_step > 1 else 1)
            assert report["max_m"] < 0.4 * step**2 + 1e-5, (kinds, report)  # a·Δt²/8, for 3 m/s²
            assert (report["relative_mean_deg"] or 0) < 15 * step**2 + 1e-4, (kinds, report)
            assert not any("far better" in warning for warning in report["warnings"]), kinds
        elif numbered:
            said = " ".join(score(path, truth)["warnings"])
            assert "different rates" in said or "truth rows match" in said, (kinds, said)
        else:
            assert "no times, and the lengths differ" in score(path, truth, status=2)["error"]


@pytest.fixture
def files(tmp_path):
    """Return a function that scores TUM rows against those of an exact drive."""

    def against_truth(times, poses, status=0):
        truth = table(tmp_path / "truth", every(0.1), drive(0)(every(0.1)))
        return score(table(tmp_path / "path", times, poses), truth, status)

    return against_truth


@pytest.mark.parametrize("offset_s", [0.02, -0.7, 6])
def test_clocks_that_overlap_but_differ_are_noticed(files, offset_s):
    (warning,) = files(every(0.1) + offset_s, drive(0)(every(0.1)))["warnings"]
    assert float(warning.split("shifted by ")[1].split()[0]) == pytest.approx(-offset_s, abs=2e-3)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda t, p: (np.arange(len(t)), p), "different rates"),
        (lambda t, p: (t * 1e3, p), "probably in milliseconds"),
        (lambda t, p: (t, p * [1e3, 1e3, 1e3, 1, 1, 1, 1]), "1000 times the truth's size"),
        (lambda t, p: (t, p[:, [1, 0, 2, 3, 4, 5, 6]]), "mirror image"),
        (lambda t, p: (t, p[:, [0, 1, 2, 6, 3, 4, 5]]), "order of quaternion"),
        (lambda t, p: (t, geometry.compose(p, np.r_[0, 0, 0, [0.5] * 4])), "same body axes"),
    ],
    ids=["ids as times", "milliseconds", "millimetres", "mirrored", "w first", "camera axes"],
)
def test_a_slip_in_a_file_is_named(files, slip, cause):
    assert cause in " ".join(files(*slip(every(0.1), drive(0)(every(0.1))))["warnings"])


@pytest.mark.parametrize("count", [8, pytest.param(300, marks=pytest.mark.long)])
def test_an_honest_error_is_not_explained_away(tmp_path, count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        times = every(rng.choice([0.1, 0.5, 1]), end_s=rng.choice([20, 100]))
        poses = drive(seed, 2 + seed % 2)(times)
        noise = rng.normal(0, 10 ** rng.uniform(-3, -1), (len(times), 6)) * [1, 1, 1, 0.3, 0.3, 0.3]
        noise *= 1 if seed % 2 else np.array([1, 1, 0, 0, 0, 1])
        steps = geometry.compose(
            geometry.between(poses[:-1], poses[1:]), geometry.from_euler(noise[1:])
        )
        drifted = np.array(list(itertools.accumulate(steps, geometry.compose, initial=poses[0])))
        path, truth = table(tmp_path / "path", times, drifted), table(tmp_path / "t", times, poses)
        assert score(path, truth)["warnings"] == [], seed


def test_ids_that_count_from_one_are_noticed(tmp_path):
    times, poses = every(0.5), drive(0)(every(0.5))
    report = score(
        save(tmp_path / "a.g2o", times, poses, first_id=1), save(tmp_path / "b.ids", times, poses)
    )
    assert "ids shifted by -1" in report["warnings"][0]
    far = save(tmp_path / "c.g2o", times, poses, first_id=SYMBOL_X)
    assert "no pose ids match" in score(far, tmp_path / "b.ids", status=2)["error"]


def test_key_frames_are_found_among_the_rows_of_a_kitti_file(tmp_path):
    poses, kept = drive(0)(every(0.5)), np.arange(0, 41, 2)
    report = score(
        table(tmp_path / "keys", kept, poses[kept]), save(tmp_path / "t.kitti", every(0.5), poses)
    )
    assert (report["matched"], worst(report) < 1e-6) == (21, True)


@pytest.mark.parametrize("delay_s", [0, 0.03])
def test_two_robots_in_one_file_are_not_taken_for_one(files, tmp_path, delay_s):
    times = np.append(every(0.1), every(0.1) + delay_s)
    poses = np.vstack([drive(seed)(every(0.1)) for seed in (0, 1)])
    assert "one robot" in files(times, poses, status=2)["error"]
    assert worst(score(tmp_path / "path", tmp_path / "path")) < 1e-6
    both = save(tmp_path / "both.csv", times, poses)
    assert worst(score(both, save(tmp_path / "both.slam", times, poses))) < 1e-6


def test_rows_out_of_order_or_repeated_do_no_harm(files, rng):
    times = rng.permutation(np.append(every(0.1), [3, 3]))
    poses = drive(0)(times)
    assert worst(files(times, poses)) < 1e-6
    report = files(np.append(times, 5), np.vstack([poses, poses[0]]))
    assert report["max_m"] < 0.01
    assert "2 rows of" in report["warnings"][0]


def test_poses_with_no_time_are_not_placed_by_their_ids(tmp_path):
    times, poses = every(0.1), drive(0)(every(0.1))
    graph = Graph(3)
    graph.add_poses(range(201), poses, stamps=np.where(np.arange(201) == 3, np.nan, times))
    graph.add_odometry(0, 1, poses[0], sigmas=1)
    graphslam.write(graph, tmp_path / "path.slam")
    assert score(tmp_path / "path.slam", table(tmp_path / "truth", times, poses))["max_m"] < 0.01
    assert "1 poses have no time" in graphslam.write(graph, tmp_path / "path.tum")[0]


@pytest.mark.parametrize(
    ("dimension", "columns", "header", "oriented"),
    [
        (3, [0, 1, 2], "", False),
        (2, [0, 1, 2], "", False),
        (2, [0, 1, 5], "", True),
        (3, [0, 1, 5], "", True),
        (3, [0, 1], "", False),
        (3, [0, 1, 2], "time_s,x_m,y_m,z_m", False),
        (3, [2, 1, 0], "t,z,y,x", False),
    ],
)
def test_a_truth_of_few_columns_is_scored_on_what_it_has(
    tmp_path, dimension, columns, header, oriented
):
    times, poses = every(0.1), drive(1, dimension)(every(0.1))
    known, separator = geometry.to_euler(poses)[:, columns], "," if header else " "
    truth = table(tmp_path / "truth", times, known, header=header, separator=separator)
    report = score(table(tmp_path / "path", times, poses), truth)
    assert worst(report) < 1e-6
    assert (report["relative_mean_deg"] is not None) == oriented


def test_a_cameras_path_is_tilted_onto_a_flat_truth(tmp_path):
    times, poses = every(0.1), drive(0, 2)(every(0.1))
    path = table(tmp_path / "path", times, geometry.compose(np.r_[0, 0, 0, [0.5] * 4], poses))
    for columns in poses, poses[:, :2]:
        assert worst(score(path, table(tmp_path / "truth", times, columns))) < 1e-6


def test_a_localisers_rows_with_no_fix_are_left_out(tmp_path):
    times, poses = every(0.5), geometry.to_euler(drive(0, 2)(every(0.5)))[:, [0, 1, 5]]
    states, guessed = np.where(times < 2, "searching", "tracking"), poses * (times[:, None] >= 2)
    header = "time_s,state,x_m,y_m,theta_rad"
    path = table(tmp_path / "path.csv", times, states, guessed, header=header, separator=",")
    report = score(path, table(tmp_path / "truth", times, poses))
    assert (report["matched"], worst(report) < 1e-6) == (37, True)


@pytest.mark.long
def test_compare_pairs_as_evaluate_does(cli_json, address, tmp_path):
    run("simulate", "-o", world := tmp_path / "world", "--landmarks", 20, "--laps", 1)
    truth = np.loadtxt(world / "truth.txt")
    flat = np.column_stack([truth[:, :3], np.tile([0, 0, 0, 0, 1], (len(truth), 1))])
    options = "-o", tmp_path / "out", "--server", address, "--truth"
    report = cli_json("compare", world, *options, table(tmp_path / "positions.tum", flat))
    assert report["methods"]["graph"]["rmse_m"] < 0.5
    assert report["methods"]["graph"]["nees"] is None
    kitti = save(tmp_path / "truth.kitti", truth[::2, 0], geometry.to_3d(truth[::2, 1:]))
    assert "lengths differ" in cli_json("compare", world, *options, kitti, status=2)["error"]


@pytest.mark.parametrize(
    ("case", "path", "truth"),
    [
        ("symbol-keys", "keys.g2o", "keys.g2o"),
        ("ids-as-seconds", "same.g2o", "timed.csv"),
        ("ids-as-seconds", "same.kitti", "timed.tum"),
        ("position-only", "path.tum", "truth-identity.tum"),
        ("position-only", "path.tum", "truth-xyz.txt"),
    ],
)
def test_the_known_cases(cases, case, path, truth):
    folder = cases / "files" / f"evaluate-{case}"
    assert worst(score(folder / path, folder / truth)) < 1e-3
