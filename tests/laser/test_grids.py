import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import graphslam
from graphslam import FormatError, Graph, GraphError
from graphslam.eif import marginalize
from graphslam.formats.map_server import read_grid, write_grid
from graphslam.occupancy import FREE, OCCUPIED, UNKNOWN, draw_grid
from graphslam_frontends.laser import map_scans
from graphslam_frontends.logs import Scan
from tests import rooms


@pytest.fixture
def graph():
    """A robot at (1, 2) faces up, and sees a wall 3 m ahead."""
    graph = Graph()
    graph.add_poses([0, 1], [[1, 1, np.pi / 2], [1, 2, np.pi / 2]])
    graph.add_odometry(0, 1, [1, 0, 0], sigmas=0.1)
    graph.add_scan(1, np.column_stack([np.full(99, 3.02), np.linspace(-1, 1, 99)]), origin=(0.5, 0))
    return graph


def test_hits_are_occupied_and_beams_free(graph):
    grid = draw_grid(graph)
    assert_allclose(grid.centres(grid.cells == OCCUPIED)[:, 1], 5.025)
    free = grid.centres(grid.cells == FREE)
    assert_allclose([free[:, 1].min(), free[:, 1].max()], [2.525, 4.975])
    assert len(free) * 0.05**2 == pytest.approx(2.52, rel=0.06)  # the beams' triangle


def beside(rng, things, *, glass_rad=None, step_m=0.1):
    """Drive past things that stand along y = 1.52. As glass, they return only head-on beams."""
    hall, poses = rooms.walls(rooms.box(-2, -2, 12, 6)), rooms.drive([(0, 0), (8, 0)], step_m)
    angles, scans = np.radians(np.arange(-180, 180, 0.5)), []
    for k, pose in enumerate(poses):
        near, far = rooms.cast(things, pose, angles), rooms.cast(hall, pose, angles)
        if glass_rad:
            near[np.abs(angles - np.pi / 2) > glass_rad] = np.inf
        ranges = np.minimum(near, far) + rng.normal(size=len(angles)) * 0.01
        scans.append(Scan(k / 10, ranges, angles, odometry=pose))
    return scans


def closed_share(scans):
    """Of the columns of cells from x = 1.5 to 6.5, those that are occupied near y = 1.52."""
    grid = draw_grid(map_scans(scans).graph)
    x, y = grid.centres(grid.cells == OCCUPIED).T
    return len(np.unique(x[(np.abs(y - 1.52) < 0.1) & (np.abs(x - 4) < 2.5)].round(3))) / 100


PANE = np.array([[1, 1.52, 7, 1.52]])


@pytest.mark.parametrize(("degrees", "step_m"), [(1.5, 0.1), (4, 0.8), (12, 0.2)])
def test_glass_that_is_seen_only_head_on_stays_in_the_grid(rng, degrees, step_m):
    assert closed_share(beside(rng, PANE, glass_rad=np.radians(degrees), step_m=step_m)) > 0.95


def test_glass_that_is_gone_is_cleared(rng):
    there = beside(rng, PANE, glass_rad=0.05, step_m=0.4)
    gone = beside(rng, -9 * PANE, step_m=0.05)
    graph = Graph()
    for k, scan in enumerate([*there, *gone * 6]):
        graph.add_poses(k, scan.odometry)
        graph.add_scan(k, scan.points)
    grid = draw_grid(graph)
    x, y = grid.centres(grid.cells == OCCUPIED).T
    assert ((np.abs(y - 1.52) < 0.1) & (np.abs(x - 4) < 2.5)).sum() < 20


def test_a_row_of_posts_is_no_glass(rng):
    posts = rooms.walls(*(rooms.box(x, 1.52, 0.05, 0.05) for x in np.arange(1, 7, 0.6)))
    assert closed_share(beside(rng, posts, step_m=0.6)) < 0.25


def test_files_hold_what_nav2_expects(graph, tmp_path):
    graphslam.write(graph, tmp_path / "a map.yaml")
    grid, read = draw_grid(graph), read_grid(tmp_path / "a map.yaml")
    assert (read.cells == grid.cells).all()
    assert (read.origin, read.resolution_m) == (grid.origin, 0.05)
    height, width = grid.cells.shape
    header, pixels = (tmp_path / "a map.pgm").read_bytes().split(b"255\n", 1)
    assert header.split() == [b"P5", b"%d" % width, b"%d" % height]
    assert set(pixels) == {0, 205, 254}
    assert pixels.index(0) // width < height / 4  # the wall is at the top
    assert "free_thresh: 0.196" in (tmp_path / "a map.yaml").read_text()


@pytest.mark.parametrize(
    ("settings", "cells"),
    [
        ("free_thresh: 0.25", [OCCUPIED, UNKNOWN, UNKNOWN, FREE]),
        ("negate: 1", [FREE, UNKNOWN, OCCUPIED, OCCUPIED]),
        ("mode: raw", [FREE, OCCUPIED, UNKNOWN, UNKNOWN]),
    ],
)
def test_other_tools_maps(tmp_path, settings, cells):
    Image.fromarray(np.uint8([[0, 100, 205, 254]])).convert("RGB").save(tmp_path / "m.png")
    text = f"image: /elsewhere/m.png\nresolution: 0.1\norigin: [1, 2, 1.5707963]\n{settings}"
    (tmp_path / "m.yaml").write_text(text)
    grid = read_grid(tmp_path / "m.yaml")
    assert grid.cells.tolist() == [cells]
    assert_allclose(grid.centres(np.bool_([[0, 0, 0, 1]])), [[0.95, 2.35]], atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("m.pgm", "gone.pgm", "gone.pgm is missing"),
        ("m.pgm", "m.yaml", "cannot read the image"),
        ("0.05", "-1", "resolution is -1"),
        ("origin", "start", "origin is missing"),
        ("negate: 0", "negate: [0", "m.yaml:6: this is not YAML"),
    ],
)
def test_a_bad_map_says_what_is_wrong(graph, tmp_path, old, new, message):
    path = tmp_path / "m.yaml"
    write_grid(draw_grid(graph), path)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(FormatError, match=message):
        read_grid(path)


def test_scans_are_stored_whole_and_go_with_their_pose(graph, tmp_path):
    graph.add_scan(0, [])
    graph.add_odometry(1, 2, [1, 0, 0], sigmas=0.1)
    graphslam.write(graph, tmp_path / "map.slam")
    read = graphslam.read(tmp_path).scans
    assert read.poses.tolist() == [1, 0]
    assert (read.origins == graph.scans.origins).all()
    assert all(map(np.array_equal, read.points, graph.scans.points))
    assert marginalize(graphslam.optimize(graph).graph, poses=[1]).scans.poses.tolist() == [0]


def test_what_cannot_be_drawn_is_refused(graph, tmp_path):
    for points in [1.0, 2.0], [[np.nan, 0]], [[1, 2, 3]], 7:
        with pytest.raises(GraphError, match="point"):
            graph.add_scan(1, points)
    graph.add_poses(2, [1e4, 1e4, 0])
    graph.add_scan(2, [[1, 1]])
    with pytest.raises(GraphError, match="coarser resolution"):
        draw_grid(graph)
    with pytest.raises(FormatError, match=r"m.yaml: the graph has no scans"):
        graphslam.write(Graph(), tmp_path / "m.yaml")
