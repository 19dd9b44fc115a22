import numpy as np
from numpy.testing import assert_allclose

from graphslam_frontends.clouds import map_clouds
from tests.clouds.conftest import open3d  # noqa: F401
from tests.commands import run
from tests.laser.bags import BagWriter
from tests.towns import drive, loop, town


def test_clouds_are_streamed_as_they_come(open3d, address, name, tmp_path, rng):  # noqa: F811
    truth, done, sent_after = loop(8, 9, laps=0.15), [0], []
    clouds = list(drive(rng, town(rng, truth, 60), truth, beams=120, range_m=15))
    map_clouds(clouds, send=lambda _: sent_after.append(done[-1]), progress=done.append)
    assert len(set(sent_after)) > 4

    with BagWriter(tmp_path / "run") as bag:
        for cloud in clouds:
            bag.cloud(1 + cloud.stamp_s, cloud.points)
    run("map", tmp_path / "run", "-o", tmp_path / name, "--server", address)
    run("export", "--map", name, "--optimize", "-o", tmp_path / "out.tum", "--server", address)
    path = np.loadtxt(tmp_path / name / "path.tum")
    assert_allclose(np.loadtxt(tmp_path / "out.tum"), path, atol=1e-3)
    assert_allclose(path[:, 1:4], truth[:, :3], atol=0.1)
