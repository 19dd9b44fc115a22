"""What becomes of a 3D map: its grid, its merge with another, and its stream."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import FormatError, GraphError, geometry
from graphslam.formats.map_server import read_grid
from graphslam.occupancy import FREE, OCCUPIED
from graphslam_frontends.clouds import draw_cloud_grid, link_by_clouds, map_clouds
from graphslam_frontends.clouds.files import read_cloud
from graphslam_frontends.logs import Cloud
from tests.commands import run
from tests.towns import drive, loop, town

pytestmark = pytest.mark.usefixtures("open3d")
TRUTH = loop(26, 9, laps=0.5)
PARTS = {"east": TRUTH[:16], "west": TRUTH[:9:-1]}


@pytest.fixture(scope="module")
def site(open3d, tmp_path_factory):
    """Two maps of one town, and one of another. Return their folder, and the first town."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("site")
    boxes = town(rng, TRUTH, 90)
    for name, poses in [*PARTS.items(), ("other", TRUTH[:4])]:
        (clouds := folder / f"{name}-clouds").mkdir()
        seen = boxes if name in PARTS else town(rng, TRUTH, 90)
        for k, cloud in enumerate(drive(rng, seen, poses, beams=180, range_m=15)):
            np.pad(cloud.points, [(0, 0), (0, 1)]).astype("<f4").tofile(clouds / f"{k}.bin")
        run("map", clouds, "-o", folder / name)
    return folder, boxes[1:]


def outside_m(points, boxes):
    """How far each point is from the nearest box, seen from above; negative within one."""
    inside = geometry.transform(geometry.inverse(boxes[:, [0, 1, 6]]), points[:, None])
    return (np.abs(inside) - boxes[:, 3:5]).max(axis=2).min(axis=1)


def test_the_grid_has_obstacles_at_the_boxes_and_is_free_along_the_path(site):
    folder, boxes = site
    grid = read_grid(folder / "east" / "map.yaml")
    walls, free = (grid.centres(grid.cells == state) for state in (OCCUPIED, FREE))
    assert len(walls) > 200 and outside_m(walls, boxes).max() < 2 * grid.resolution_m
    assert (outside_m(free, boxes[boxes[:, 5] > 0.3]) < -0.3).mean() < 0.01
    gaps_m = np.linalg.norm(PARTS["east"][:, None, :2] - free, axis=2).min(axis=1)
    assert gaps_m.max() < grid.resolution_m


def test_a_sensor_on_its_side_gets_no_grid(rng, tmp_path):
    tilt = geometry.from_euler(np.array([[0, 0, 0, 0.8, 0, 0]]))[0]
    clouds = drive(rng, town(rng, TRUTH, 60), TRUTH[:3], beams=120, range_m=15)
    tilted = (Cloud(cloud.stamp_s, geometry.rotate(tilt, cloud.points)) for cloud in clouds)
    result = map_clouds(tilted, key_frames=tmp_path / "keys.npz")
    with pytest.raises(GraphError, match="give its mounting"):
        draw_cloud_grid(result.graph, tmp_path / "keys.npz")


def test_two_maps_merge_by_their_clouds_and_a_foreign_one_stays_apart(site, tmp_path):
    folder, boxes = site
    outputs = [part for end in ("slam", "ply", "yaml") for part in ("-o", tmp_path / f"all.{end}")]
    run("merge", folder / "east", folder / "west" / "map.slam", *outputs)
    ids, stamps, path = graphslam.read(tmp_path / "all.slam").path()
    path = path[np.lexsort([stamps, ids >> np.uint64(56)])]
    assert_allclose(path[:, :3], np.vstack([*PARTS.values()])[:, :3], atol=0.1)
    points = read_cloud(tmp_path / "all.ply").points
    assert outside_m(points[points[:, 2] > -1, :2], boxes).max() < 0.2
    both, east = (read_grid(path) for path in (tmp_path / "all.yaml", folder / "east" / "map.yaml"))
    tops = [grid.centres(grid.cells == FREE)[:, 1].max() for grid in (both, east)]
    assert tops[0] > tops[1] + 1

    names = "other", "east"
    graphs = [graphslam.read(folder / name) for name in names]
    assert link_by_clouds(graphs, [folder / name / "key_frames.npz" for name in names]) is None


def test_key_frames_that_are_foreign_cut_or_newer_are_refused(site, tmp_path):
    folder, path = site[0], tmp_path / "keys.npz"
    graph, own = graphslam.read(folder / "east"), folder / "east" / "key_frames.npz"
    for spoil, reason in [
        (lambda: None, "No such file"),
        (lambda: shutil.copy(folder / "other" / "key_frames.npz", path), "another map"),
        (lambda: path.write_bytes(own.read_bytes()[:5000]), "no whole file"),
        (lambda: np.savez(path, version=2), "upgrade"),
    ]:
        spoil()
        with pytest.raises(FormatError, match=reason):
            draw_cloud_grid(graph, path)
