import numpy as np
import pytest

from graphslam import InputError
from graphslam.formats.map_server import write_grid
from graphslam.occupancy import draw_grid
from graphslam_frontends.localization import (
    BeamModel,
    LandmarkMap,
    create_localizer,
    fit_beam_model,
)
from tests import rooms
from tests.localization.worlds import surveyed
from tests.textbook import beams
from tests.worlds import simulated

PATH = rooms.drive(rooms.L_TOUR)


@pytest.fixture(scope="module")
def room():
    return draw_grid(surveyed(rooms.L_ROOM, PATH))


@pytest.mark.parametrize("seed", range(3))
def test_em_recovers_the_parameters(seed):
    assert beams.worst_error(seed, 40_000) < 0.1


@pytest.mark.parametrize("expected_m", [2.0, 9.95, np.inf])
def test_the_density_sums_to_one_and_is_what_is_sampled(rng, expected_m):
    model, ranges = beams.random_model(rng), np.append(np.arange(0.0005, 10, 0.001), np.inf)
    chances = np.exp(model.log_density(ranges, np.array(expected_m)))
    chances[:-1] *= 0.001
    drawn = np.sort(model.sample(np.full(20_000, expected_m), rng))
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    assert np.abs(np.searchsorted(drawn, ranges, "right") / 20_000 - chances.cumsum()).max() < 0.015


def test_localize_learns_the_model_of_its_log(cli_json, room, rng, tmp_path):
    path = PATH[:40]
    scans = rooms.scans_of(
        rooms.L_ROOM, path, rng, odometry=rooms.odometry_of(path, rng), noise_m=0.08
    )
    for scan in scans:
        scan.ranges[rng.random(240) < 0.1] = np.inf
    rooms.write_carmen(tmp_path / "a.clf", scans)
    write_grid(room, tmp_path / "map.yaml")
    options = "--laser-model", "learned", "--start", "0,0,0", "-o", tmp_path / "a.tum"
    model = cli_json("localize", tmp_path / "a.clf", "--map", tmp_path, *options)["beam_model"]
    assert model["no_return"] == pytest.approx(0.1, abs=0.015)
    assert 0.07 < model["hit_sigma_m"] < 0.11
    assert np.abs(np.loadtxt(tmp_path / "a.tum")[-35:, 1:3] - path[-35:, :2]).max() < 0.15

    simulated(tmp_path, landmarks=5, laps=1, labelled=True)
    arguments = tmp_path, "--map", tmp_path / "landmarks.truth.txt", *options
    assert "no laser scans" in cli_json("localize", *arguments, status=2)["error"]


def test_mistakes(room, rng):
    with pytest.raises(InputError, match="only 0 beams"):
        fit_beam_model(room, rooms.scans_of(rooms.L_ROOM, PATH[:9], rng), np.full((9, 3), np.nan))
    with pytest.raises(InputError, match=r"sum to 1\.4"):
        BeamModel(hit=0.9)
    with pytest.raises(InputError, match="above 0"):
        BeamModel(hit_sigma_m=np.nan)
    with pytest.raises(InputError, match="needs an occupancy grid"):
        create_localizer(LandmarkMap([1], [[0, 0]]), laser_model=BeamModel())
