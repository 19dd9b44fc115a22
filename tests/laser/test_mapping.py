import json
from dataclasses import replace

import numpy as np
import pytest

import graphslam
from graphslam import InputError, Kind, geometry
from graphslam.eif import prune
from graphslam.formats.map_server import read_grid
from graphslam.occupancy import OCCUPIED
from graphslam.scans.search import ON_WALL, Field, Window
from graphslam_frontends.laser import map_scans
from tests import rooms

# A corridor round a block. No two corners are alike.
RING = rooms.walls(
    rooms.box(-1.2, -1.2, 14.4, 10.4),
    [(1.2, 1.2), (10.8, 1.2), (10.8, 5.6), (9.6, 6.8), (1.2, 6.8)],
    rooms.box(-1.2, -1.2, 0.7, 0.5),
    rooms.box(2.1, -1.2, 0.4, 0.5),
    rooms.box(3.4, 0.8, 0.9, 0.4),
    rooms.box(8.5, -1.2, 1.5, 0.3),
    rooms.box(12.7, 2, 0.5, 1.1),
    rooms.box(5, 8.7, 0.5, 0.5),
    rooms.box(-1.2, 4.5, 0.3, 2.0),
)
LAP = [(0, 0), (12, 0), (12, 8), (0, 8), (0, 0), (9, 0)]


def errors_m(result, poses):
    path = result.graph.path()[2]
    return np.hypot(*(geometry.compose(poses[0], path) - poses)[:, :2].T)


@pytest.mark.parametrize("odometry", ["given", "none", "zeros"])
def test_a_room_is_mapped_with_or_without_odometry(rng, odometry):
    poses = rooms.drive(rooms.L_TOUR)
    readings = {"given": rooms.odometry_of(poses, rng, 1.05), "zeros": 0 * poses}.get(odometry)
    result = map_scans(rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=readings))
    assert errors_m(result, poses).max() < 0.02
    assert len(result.poses) < 0.6 * len(poses)


@pytest.mark.parametrize("noise_m", [0.005, 0.03])
def test_a_bare_corridors_length_follows_odometry_and_is_uncertain(rng, noise_m):
    poses, corridor = rooms.drive([(0, 0), (15, 0)]), rooms.walls(rooms.box(-100, -1, 300, 2.2))
    odometry = rooms.odometry_of(poses, rng, scale=1.04)
    result = map_scans(rooms.scans_of(corridor, poses, rng, odometry=odometry, noise_m=noise_m))
    assert result.graph.path()[2][-1] == pytest.approx([15.6, 0, 0], abs=0.08)
    steps = result.graph.factors[Kind.ODOMETRY].information
    wheels, scans = (np.median(steps[k::2], axis=0).diagonal() for k in (0, 1))
    assert wheels[0] > 5 * scans[0]
    assert scans[1] > 10 * wheels[1]
    (doubt,) = result.doubts
    assert doubt.cause == "unobserved"
    assert doubt.length_m > 14


def test_a_loop_closes_after_a_metre_of_drift(rng):
    poses = rooms.drive(LAP)
    odometry = rooms.odometry_of(poses, rng)
    scans = rooms.scans_of(RING, poses, rng, odometry=odometry, max_range_m=6)
    blind = np.flatnonzero((poses[:, 1] > 7.9) & (np.abs(poses[:, 0] - 6) < 5.5))
    for k in blind:  # the laser fails on the far side, and odometry veers
        scans[k] = replace(scans[k], ranges=scans[k].ranges * np.nan)
    result = map_scans(scans)
    steps = result.graph.filter_factors(
        lambda table: np.full(len(table), table.kind is Kind.ODOMETRY)
    )
    assert errors_m(graphslam.optimize(steps), poses)[-1] > 0.5
    assert errors_m(result, poses)[-1] < 0.03


def test_two_rooms_that_look_alike_stay_apart(rng):
    room = [(0, 1), (0, 2), (-2, 2), (-2, 6), (1, 6), (1, 5), (3, 5), (3, 2), (1.2, 2), (1.2, 1)]
    outline = [(-3, -1), (-3, 1), *room, *np.add(room, (5.5, 0)), (10, 1), (10, -1)]
    poses = rooms.drive([(0.6, 0), (0.6, 4), (0.6, 0), (6.1, 0), (6.1, 4), (6.1, 0)])
    odometry = rooms.odometry_of(poses, rng)
    result = map_scans(rooms.scans_of(rooms.walls(outline), poses, rng, odometry=odometry))
    assert errors_m(result, poses).max() < 0.05


@pytest.mark.parametrize("direction", [1, -1])
def test_a_slow_sweep_is_deskewed_whichever_way_it_ran(rng, direction):
    poses = rooms.drive([(0, 0), (0.5, 1), (1, -0.5), (3, 0), (0, 0)], step_m=0.08, step_rad=0.12)
    scans = rooms.scans_of(rooms.L_ROOM, poses[:-1], rng, odometry=poses, beams=120)
    for k, scan in enumerate(scans):
        times = np.linspace(0, 1, len(scan.angles))[::direction]
        places = poses[k] + np.outer(times, poses[k + 1] - poses[k])
        ranges = [
            rooms.cast(rooms.L_ROOM, p, a)[0]
            for p, a in zip(places, scan.angles[:, None], strict=True)
        ]
        scans[k] = replace(scan, ranges=np.array(ranges), sweep_s=0.1)
    scans.insert(0, rooms.scans_of(rooms.L_ROOM, poses[:1], rng, odometry=poses)[0])
    scans[0], poses = replace(scans[0], stamp_s=99.9), np.vstack([poses[0], poses[:-1]])
    deskewed, raw = (
        errors_m(map_scans(replace(s, sweep_s=s.sweep_s * on) for s in scans), poses)
        for on in (1, 0)
    )
    assert deskewed.mean() < min(0.02, raw.mean() / 2)


def test_branch_and_bound_finds_what_trying_every_shift_finds(rng):
    (scan,) = rooms.scans_of(rooms.L_ROOM, np.zeros((1, 3)), rng)
    field = Field([np.vstack([scan.origin, scan.points])], 0.1)
    shifts = np.array([[x, y, 0] for x in range(-20, 21) for y in range(-20, 21)]) / 10
    for guess in rng.uniform(-2.5, 2.5, (4, 3)) * [1, 1, 0]:
        place = field.search(scan.points[::8], guess, Window(2, 0), -1)
        best = max(field.scores(guess + shift, scan.points[::8]).mean() for shift in shifts)
        assert place.score == pytest.approx(best, abs=1 / ON_WALL)


def test_odometry_that_is_reset_or_stalls_does_not_tear_the_map(rng):
    poses = rooms.drive(rooms.L_TOUR)
    odometry = rooms.odometry_of(poses, rng)
    odometry[20:] = geometry.between(odometry[20], odometry[20:])
    odometry[30:34], odometry[70] = odometry[30], [1e7, 0, 0]
    result = map_scans(rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=odometry))
    assert errors_m(result, poses).max() < 0.05


@pytest.mark.long
def test_twenty_laps_prune_to_under_twice_the_poses_and_scans_of_one(rng):
    lap = [(3, -1), (1, 1), (1, 4), (-1, 4), (-1, -1)]
    poses = rooms.drive([lap[-1], *lap * 20], step_m=0.35, step_rad=0.45)
    odometry = rooms.odometry_of(poses, rng)
    whole = map_scans(rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=odometry, beams=60))
    result = graphslam.optimize(prune(whole.graph))
    assert len(result.graph.scans) == len(result.poses) < 2 * len(whole.poses) / 20
    assert not result.warnings  # of separate parts
    assert errors_m(result, poses).max() < 0.05


def test_odd_recordings(rng):
    (scan,) = rooms.scans_of(rooms.L_ROOM, np.zeros((1, 3)), rng)
    blank = replace(scan, ranges=scan.ranges * np.nan)
    assert len(map_scans([scan]).graph.path()[2]) == 1
    assert np.abs(map_scans([blank, scan, blank, scan, scan]).graph.path()[2]).max() < 0.01
    with pytest.raises(InputError, match="no scan has a usable range"):
        map_scans([blank, blank])


def test_maps_join_by_their_scans_only_where_they_overlap(rng):
    def mapped(world, poses):
        odometry = rooms.odometry_of(poses, rng)
        return map_scans(rooms.scans_of(world, poses, rng, odometry=odometry)).graph

    first, second = rooms.drive(LAP[:4]), rooms.drive([(0, 8), (12, 8), (12, 0)])
    maps = [
        mapped(RING, first),
        mapped(RING, second),
        mapped(rooms.L_ROOM, rooms.drive(rooms.L_TOUR)),
    ]
    result = graphslam.merge(maps)
    assert [placement.joined for placement in result.maps] == [True, True, False]
    assert result.maps[1].transform == pytest.approx(second[0], abs=0.03)
    assert len(result.graph.scans) == sum(len(graph.scans) for graph in maps)


def test_the_command_writes_a_path_a_graph_and_a_map(cli, tmp_path, rng):
    poses = rooms.drive(rooms.L_TOUR)
    scans = rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=rooms.odometry_of(poses, rng))
    scans[5] = replace(scans[5], stamp_s=scans[3].stamp_s - 0.0004)
    log = rooms.write_carmen(tmp_path / "run.clf", scans)
    log.write_text(log.read_text()[:-500])
    report = json.loads(cli("map", log, "-o", tmp_path / "out", "--json").stdout)
    assert "cut off" in report["warnings"][0]
    assert report["scans"] == len(np.loadtxt(tmp_path / "out/path.tum")) == len(scans) - 1
    assert len(graphslam.read(tmp_path / "out/graph.g2o").poses) == report["poses"]
    grid = read_grid(tmp_path / "out/map.yaml")
    walls = grid.centres(grid.cells == OCCUPIED)
    assert [*walls.min(axis=0), *walls.max(axis=0)] == pytest.approx([-2, -2, 8, 6], abs=0.08)
    assert (
        "no laser recording"
        in cli("map", tmp_path / "out/graph.g2o", "-o", tmp_path, status=2).stderr
    )
