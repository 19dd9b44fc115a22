import numpy as np
from numpy.testing import assert_allclose

from graphslam.formats.map_server import read_grid
from tests import rooms
from tests.commands import run


def test_a_laser_log_reaches_the_service_by_map_and_by_replay(address, client, name, tmp_path, rng):
    poses = rooms.drive([*rooms.L_TOUR, (0, 0), (3, 0)])
    scans = rooms.scans_of(rooms.L_ROOM, poses, rng, odometry=rooms.odometry_of(poses, rng))
    log, service = rooms.write_carmen(tmp_path / "run.clf", scans), ("--server", address)
    run("map", log, "-o", tmp_path / name, *service)
    assert "another --map" in run("map", log, "-o", tmp_path / name, *service, status=2)
    run("replay", log, "--map", f"{name}-again", *service)
    assert "sent 0 batches" in run("replay", log, "--map", f"{name}-again", *service)

    path, grid = np.loadtxt(tmp_path / name / "path.tum"), read_grid(tmp_path / name / "map.yaml")
    for stored in name, f"{name}-again":
        outputs = "-o", tmp_path / "out.tum", "-o", tmp_path / "out.yaml"
        run("export", "--map", stored, "--optimize", *outputs, *service)
        assert_allclose(np.loadtxt(tmp_path / "out.tum"), path, atol=1e-3)
        for drawn in read_grid(tmp_path / "out.yaml"), client.grid(stored):
            assert (drawn.cells == grid.cells).mean() > 0.999
