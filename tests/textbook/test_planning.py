import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from graphslam import geometry
from graphslam.formats.map_server import write_grid
from graphslam.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from graphslam_frontends.planning import plan_route
from graphslam_frontends.planning.value_iteration import COLLISION_M, costs_to_go, grid_mdp
from tests.textbook import halls


def two_rooms(origin=(0.0, 0.0, 0.0)):
    """6 by 4 m, with a door of 0.6 m in the wall at x = 3, a closet, and an unknown patch."""
    cells = np.pad(np.zeros((38, 58), np.int8), 1, constant_values=OCCUPIED)
    cells[:, 30], cells[30, :10], cells[30:, 10] = OCCUPIED, OCCUPIED, OCCUPIED
    cells[28:34, 30], cells[15:25, 40:50] = FREE, UNKNOWN
    return OccupancyGrid(cells, 0.1, origin)


@pytest.mark.parametrize("seed", range(3))
def test_without_noise_the_costs_are_dijkstras(seed):
    free = np.random.default_rng(seed).random((60, 70)) > 0.3
    free[28:33, 33:38] = True
    lengths = dijkstra(halls.neighbours(free, 0.1), directed=False, indices=30 * 70 + 35)
    assert 1000 < np.isfinite(lengths).sum() < free.sum()
    assert_allclose(costs_to_go(grid_mdp(free, 0.1, 0), 30 * 70 + 35)[:, 0], lengths, rtol=1e-9)


def test_with_noise_the_costs_are_those_of_plain_sweeps(rng):
    free = rng.random((12, 12)) > 0.15
    free[:2, :2] = True
    mdp = grid_mdp(free, 1.0, 0.3)
    costs, plain = costs_to_go(mdp, 0)[:, 0], np.zeros(144)
    opened, lengths = mdp.moves[:, None] >> np.arange(8) & 1 > 0, np.sqrt([1, 2] * 4)
    for _ in range(400):
        ahead = plain[(np.arange(144)[:, None] + mdp.offsets) % 144] + lengths
        by_way = np.where(opened, ahead, plain[:, None] + COLLISION_M)
        expected = 0.7 * by_way + 0.15 * (np.roll(by_way, 1, 1) + np.roll(by_way, -1, 1))
        plain = np.where(opened, expected, 1e6).min(axis=1) * (np.arange(144) > 0)
    assert np.isfinite(costs).sum() > 100
    assert_allclose(costs[np.isfinite(costs)], plain[np.isfinite(costs)], rtol=1e-4)


@pytest.mark.parametrize("coastal_range_m", [None, 1.5])
@pytest.mark.parametrize("radius_m", [0.0, 0.25])  # the second leaves no lattice line in the door
def test_a_route_is_unbroken_and_clear_in_a_turned_map(coastal_range_m, radius_m):
    grid = two_rooms((5.0, -3.0, 0.7))
    ends = geometry.transform(np.array(grid.origin), np.array([[1.03, 0.92], [5.48, 1.01]]))
    route = plan_route(grid, *ends, radius_m=radius_m, coastal_range_m=coastal_range_m)
    assert_allclose(route[[0, -1]], ends)
    assert np.hypot(*np.diff(route, axis=0).T).max() < 0.2
    assert KDTree(grid.centres(grid.cells == OCCUPIED)).query(route)[0].min() > radius_m + 0.049
    assert KDTree(grid.centres(grid.cells == UNKNOWN)).query(route)[0].min() > 0.099


def test_a_goal_at_the_start():
    assert plan_route(two_rooms(), [1, 1], [1, 1], coastal_range_m=2).tolist() == [[1, 1]] * 2


def test_the_coastal_route_keeps_the_robot_localised():
    grid, in_view, errors = halls.hall(30, 0.1), [], []
    for options in {"veer": 0}, {"coastal_range_m": halls.LASER_M}:
        poses = halls.poses_along(plan_route(grid, [2, 15], [28, 15], **options))
        ranges, angles = halls.scans_in_hall(30, poses)
        in_view.append(np.isfinite(ranges).any(axis=1).mean())
        errors.append(
            np.mean([halls.mean_error_m(grid, poses, ranges, angles, k) for k in range(4)])
        )
    assert in_view[0] < 0.2 and in_view[1] > 0.8
    assert errors[1] < errors[0] / 2


@pytest.fixture
def plan(cli_json, tmp_path):
    write_grid(two_rooms(), tmp_path / "map.yaml")
    usual = "--map", tmp_path / "map.yaml", "--start", "1,1", "--goal", "5.5,1"
    return lambda *more, **options: cli_json(
        "plan", *usual, "-o", tmp_path / "r.csv", *more, **options
    )


def test_the_command(plan, tmp_path):
    report = plan("-o", tmp_path / "r.png")
    header, *rows = (tmp_path / "r.csv").read_text().split()
    assert (header, rows[0], rows[-1]) == ("x_m,y_m", "1.0000,1.0000", "5.5000,1.0000")
    assert report["points"] == len(rows) and 6 < report["length_m"] < 8
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--start 3.05,1.05", "start (3.05, 1.05) is in a wall"),
        ("--goal 2.95,1.05", "0.05 m from a wall, and the robot's radius is 0.2 m"),
        ("--goal 2.95,1.05", "where the robot fits is 2.750,1.050"),
        ("--goal 4.5,2", "in unknown space"),
        ("--goal -0.01,2", "outside the map"),
        ("--goal 0.5,3.5", "walls or unknown space part them"),
        ("--radius 0.35", "each passage between them is narrower"),
        ("--radius 9", "fits nowhere"),
        ("--radius -1", "0 or more"),
        ("--veer 2", "from 0 to 0.5"),
        ("--goal 1,nan", "write x,y"),
        ("--start 1,1,0", "write x,y"),
        ("--map map.pgm", "pass the .yaml"),
        ("--coastal", "--max-range"),
        ("--coastal --max-range 0", "above 0"),
    ],
)
def test_mistakes(plan, tmp_path, options, message):
    assert message in plan(*options.split(), status=2)["error"]
    assert not (tmp_path / "r.csv").exists()
