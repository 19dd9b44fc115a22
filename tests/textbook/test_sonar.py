import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy.spatial import KDTree

from graphslam import InputError, geometry
from graphslam.formats.map_server import read_grid, write_grid
from graphslam.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from graphslam_frontends.sonar import RangeReadings, draw_range_grid, join_grids
from graphslam_frontends.sonar.cones import cones_of, forward_model
from graphslam_frontends.sonar.posterior import map_log_odds
from tests.laser.bags import BagWriter
from tests.textbook import sonars

LEFT = np.array([0.1, 0.2, np.pi / 2])


def test_only_the_map_grid_leaves_a_door_open():
    def opened(method, shut):
        drives = [sonars.past_a_door(seed, shut=shut) for seed in range(10)]
        return sum(sonars.is_open(draw_range_grid(r, method), frame) for r, frame in drives)

    assert opened("map", False) >= 9
    assert opened("cone", False) == opened("map", True) == 0


def test_no_single_flip_improves_the_map_grid(rng):
    model, poses = forward_model(1.5, 0.1), rng.uniform([0.5, 0.5, 0], [1, 1, 2], (40, 3))
    ranges = rng.uniform(0.5, 1.0, 40)
    cones = cones_of(poses, ranges + 0.2, 0.5, 0.1, np.array([20, 20]))

    def posterior(occupied):
        nearest, held = np.full(40, np.inf), occupied[cones.cells]
        np.minimum.at(nearest, cones.readings[held], cones.distances_m[held])
        return model.log_density(ranges, nearest).sum() - 3 * occupied.sum()

    occupied = map_log_odds(cones, ranges, model, 400, -3.0) > 3
    assert occupied.sum() > 2
    assert max(posterior(occupied ^ flip) for flip in np.eye(400, dtype=bool)) < posterior(occupied)


def test_the_learned_inverse_model_beats_the_hand_made_one():
    losses = sonars.log_losses(range(2))
    assert losses["learned"] < 0.9 * losses["cone"] < 0.9 * losses["prior"]


def test_grids_are_joined_by_the_maximum():
    fine = OccupancyGrid(np.full((20, 20), FREE, np.int8), 0.1, (0.0, 0.0, 0.0))
    turned = OccupancyGrid(np.int8([[OCCUPIED, UNKNOWN, FREE]]), 1.0, (2.0, 0.0, np.pi / 2))
    joined = join_grids([turned, fine])
    assert (joined.cells.shape, joined.resolution_m, joined.origin) == ((30, 20), 0.1, (0, 0, 0))
    blocks = [[FREE, OCCUPIED], [FREE, FREE], [UNKNOWN, FREE]]
    assert np.array_equal(joined.cells, np.kron(blocks, np.ones((10, 10))))


def record(path, *, odometry=True, mounting=LEFT, field_rad=sonars.FIELD_RAD):
    """A drive past a door, with a cliff sensor too. Return the robot's stamped poses."""
    world, poses, _ = sonars.doorway(rng := np.random.default_rng(0))
    robots, stamps = (
        geometry.compose(poses, geometry.inverse(LEFT)),
        100 + np.arange(len(poses)) / 10,
    )
    with BagWriter(path) as bag:
        if mounting is not None:
            bag.transform(100, "base_link", "left", mounting, "/tf_static")
        bag.transform(100, "base_link", "cliff", np.array([0, 0, 0, 0, 0.7, 0, 0.7]), "/tf_static")
        for stamp, robot, range_m in zip(
            stamps, robots, sonars.sonar(world, poses, rng).ranges_m, strict=True
        ):
            if odometry:
                bag.odometry(stamp, robot)
            bag.range(stamp, range_m, "left", field_rad)
            bag.range(stamp, 0.1, "cliff", 0.1)
        bag.range(stamps[-1], np.nan, "left", field_rad)
    return np.column_stack([stamps, robots])


@pytest.mark.parametrize("name", ["ros1.bag", "humble"])
def test_the_command_along_odometry(cli_json, tmp_path, name):
    record(tmp_path / name)
    for file in tmp_path.glob("humble/*.db3"):  # Humble stores none, and its Range has no variance
        with closing(sqlite3.connect(file)) as db, db:
            db.execute("DELETE FROM message_definitions")
    report = cli_json("sonar", tmp_path / name, "-o", tmp_path / "out")
    grid, warnings = read_grid(tmp_path / "out" / "map.yaml"), " ".join(report["warnings"])
    assert (report["readings"], report["kinds"]) == (150, 1)
    assert "150 readings of /cliff point at the floor" in warnings and "not a number" in warnings
    assert sonars.is_open(grid, np.zeros(3))
    assert np.median(abs(grid.centres(grid.cells == OCCUPIED)[:, 1])) < 0.11


def test_glass_that_a_laser_missed_is_added_along_its_path(cli_json, tmp_path):
    rows = record(tmp_path / "a.bag", odometry=False, mounting=None)
    np.savetxt(tmp_path / "path.txt", rows + np.array([0, 10, 0, 0]))
    write_grid(OccupancyGrid(np.zeros((60, 120), np.int8), 0.05, (7, -2, 0)), tmp_path / "l.yaml")
    options = "--path", tmp_path / "path.txt", "--join", tmp_path / "l.yaml", "-o", tmp_path
    cli_json(
        "sonar", tmp_path / "a.bag", *options, "--topic", "left", "--mounting", "0.1,0.2,1.571"
    )
    grid = read_grid(tmp_path / "map.yaml")
    gaps = KDTree(grid.centres(grid.cells == OCCUPIED)).query([[x, 0] for x in (8, 9, 10, 11, 12)])[
        0
    ]
    assert grid.resolution_m == 0.05 and (gaps > 0.2).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("bag", "options", "message"),
    [
        ({"odometry": False}, "", "no odometry; pass the robot's path"),
        ({"mounting": None}, "", "frame 'left', which has no transform"),
        ({"field_rad": 30.0}, "", "field_of_view in radians"),
        ({}, "--mounting 0,0,0", "for one sensor"),
        ({}, "--topic front", "those that fit: /cliff, /left"),
        ({}, "--join map.yaml", "--path"),
        ({}, "--resolution 0.001", "choose a resolution above"),
    ],
)
def test_mistakes(cli_json, tmp_path, bag, options, message):
    record(tmp_path / "a.bag", **bag)
    report = cli_json("sonar", tmp_path / "a.bag", "-o", tmp_path, *options.split(), status=2)
    assert message in report["error"]


def test_bad_readings():
    with pytest.raises(InputError, match="each range above 0"):
        RangeReadings(np.zeros((1, 3)), np.array([np.nan]), 0.5, 4.0)
    with pytest.raises(InputError, match="radians"):
        RangeReadings(np.zeros((1, 3)), np.ones(1), 30, 4.0)
