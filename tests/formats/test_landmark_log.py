import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam

HEADER = "time_s,range_m,bearing_rad,landmark\n"
# A quarter circle of radius 2 around landmark 7, seen from a sensor 0.5 m to the robot's left.
TIMES = np.linspace(0, np.pi, 32)
FILES = {
    "odometry.csv": "time_s,speed_mps,turn_rate_radps\n" + "".join(f"{t},1,0.5\n" for t in TIMES),
    "observations.csv": HEADER + "".join(f"{t},1.5,{np.pi / 2},7\n" for t in (0.25, 1.33, 3.0)),
    "robot.toml": "[sensor]\nrange_sigma_m = 0.1\nbearing_sigma_rad = 0.01\ny_m = 0.5\n"
    "[odometry]\nsigma_per_sqrt_s = [0.1, 0.1, 0.05]\n",
}
POSES = np.column_stack([2 * np.sin(TIMES / 2), 2 - 2 * np.cos(TIMES / 2), TIMES / 2])


@pytest.fixture
def read(tmp_path):
    def with_changes(changes):
        for name, text in (FILES | changes).items():
            (tmp_path / name).write_text(text)
        return graphslam.read(tmp_path)

    return with_changes


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"observations.csv": FILES["observations.csv"].replace(",7\n", ",7.0\n")},
        {
            "observations.csv": "Run 3\n"
            + FILES["observations.csv"].replace(",", ";").replace(".", ",")
        },
        {
            "odometry.csv": "theta_rad,time_s,x_m,y_m\n"
            + "".join(f"{h},{t},{x},{y}\n" for t, (x, y, h) in zip(TIMES, POSES, strict=True))
        },
    ],
)
def test_a_log_gives_its_landmarks_and_a_pose_for_each_reading(read, changes):
    result = graphslam.optimize(read(changes))
    _, stamps, path = result.graph.path()
    assert len(result.poses) < len(TIMES)
    assert_allclose(stamps, TIMES)
    assert_allclose(path, POSES, atol=2e-3)
    assert_allclose(result.landmarks.at(7), [0, 2], atol=2e-3)
    assert result.warnings == []


def test_heading_variance_grows_with_time(read):
    result = graphslam.optimize(read({"observations.csv": HEADER + "1,1.5,1.5,7"}))
    assert result.pose_covariances()[-1, 2, 2] == pytest.approx(0.05**2 * np.pi, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("observations.csv", HEADER + "1,2,0,7\n1,-2,0,7", ":3: range -2.0 is negative"),
        ("observations.csv", HEADER + "# note\n#N/A,2,0,7", ":3: '#N/A' is not"),
        ("observations.csv", HEADER + "1,2,45,7", ":2: .*degrees"),
        (
            "observations.csv",
            "time_s,range_m,bearing_rad,signature\n1,2,0,\n1,2,0,oak",
            ":3: 'oak' is not",
        ),
        ("observations.csv", HEADER + "1000,2,0,7", ":2: .*outside the odometry's time span"),
        ("observations.csv", "time_s,range_m\n1,2", "column bearing_rad"),
        ("odometry.csv", "time_s,speed_mps,turn_rate_radps\n1,1,0\n0,1,0", ":3: .*sort"),
        ("odometry.csv", "time_s,speed_mps,turn_rate_radps\n1,1", ":2: .*not a finite number"),
        ("robot.toml", "[sensor]\nrange_sigma = 1", "unknown key 'range_sigma'"),
        ("robot.toml", "[sensor]\nrange_sigma_m = 0", "above 0"),
    ],
)
def test_bad_input_is_named(read, name, text, message):
    with pytest.raises(graphslam.FormatError, match=f"{name}.*{message}"):
        read({name: text})


def test_what_is_assumed_or_left_out_is_reported(read):
    graph = read({"robot.toml": "", "observations.csv": FILES["observations.csv"] + "9,1,1,7"})
    assert "assumed range_sigma_m" in graph.warnings[0]
    assert ":5: 1 sightings lie outside" in graph.warnings[1]


def test_iso_times_are_seconds(read):
    graph = read(
        {
            "odometry.csv": "time_s,speed_mps,turn_rate_radps\n"
            "1970-01-01T00:00:01Z,1,0\n1970-01-01T01:00:03+01:00,1,0",
            "observations.csv": HEADER + "1970-01-01 00:00:02.5,1,0,7",
        }
    )
    assert graph.poses.stamps.tolist() == [1, 2.5, 3]
