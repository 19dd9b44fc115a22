"""Damaged files are read or refused, never a crash. FUZZ_CASES=20000 makes a long run."""

import gzip
import os
import random
import re

import pytest

import graphslam
from graphslam import InputError, Kind
from graphslam_frontends.evaluation import read_track
from tests.formats.test_landmark_log import FILES
from tests.formats.test_pyfg import TWO_ROBOTS
from tests.worlds import world

CASES = int(os.environ.get("FUZZ_CASES", "150"))
TOKENS = b"nan inf -1 0 1e308 1e99 1e14 1e-320 18446744073709551616".split()
TOKENS += b', ; # | " [ { null FIX BR EDGE3 \xff'.split()
pytestmark = pytest.mark.filterwarnings("error")


def damaged(chance, sample):
    pieces = re.split(rb"([\s,]+)", sample)
    for _ in range(chance.randint(1, 3)):
        place = chance.randrange(len(pieces))
        pieces[place] = chance.choice(
            [
                b"",
                b"\n",
                chance.choice(pieces),
                chance.choice(TOKENS),
                chance.choice(TOKENS),
                chance.randbytes(3),
            ]
        )
    data = b"".join(pieces)
    if chance.random() < 0.1:
        data = gzip.compress(data, mtime=0)
    if chance.random() < 0.02:
        return chance.randbytes(200)
    return data[: chance.randrange(len(data))] if chance.random() < 0.2 else data


def fuzz(path, read):
    chance, sample, refused = random.Random(path.name), path.read_bytes(), 0
    for _ in range(CASES):
        path.write_bytes(damaged(chance, sample))
        try:
            read()
        except InputError as error:
            assert str(path.parent) in str(error)
            refused += 1
    assert refused > 0


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "extension", ["g2o", "pyfg", "toro", "mrpt", "gtsam", "isam", "json", "tum", "kitti", "csv"]
)
def test_graphs_and_paths(rng, tmp_path, dimension, extension):
    path = tmp_path / f"sample.{extension}"
    graphslam.write(world(rng, dimension, [Kind.POINT, Kind.POSE_PRIOR], count=3)[0], path)
    path.write_text(path.read_text().replace("# dialect", "# "))
    fuzz(
        path, lambda: (read_track if extension in ("tum", "kitti", "csv") else graphslam.read)(path)
    )


UNIT_7 = " ".join("1" + " 0" * zeros for zeros in range(6, -1, -1))
SAMPLES = {
    "robots.pyfg": TWO_ROBOTS,
    "ranges.g2o": "LANDMARK2 0 5 1 2 1 0 1\nEDGE_RANGE_SE2_XY 0 5 2 1\nEDGE_PRIOR_XY 5 1 2 1 0 1",
    "hdl.g2o": """VERTEX_PLANE 3 0 0 1 0 0 0 0
        FIX 3
        EDGE_SE3_PLANE 0 3 0 0 1 1.5 1 0 0 1 0 1
        EDGE_SE3_PRIORXY 0 1 2 1 0 1
        EDGE_SE3_PRIORVEC 0 0 0 -1 0 1 9 1 0 0 1 0 1
        EDGE_SE3_PRIORQUAT 0 1 0 0 0 1 0 0 1 0 1""",
    "logarithms.g2o": f"""VERTEX_SIM3:EXPMAP 0 0 0 1 1 2 3 0 1 1 0 0
        EDGE_SIM3:EXPMAP 0 1 0 0 1 1 2 3 0.5 {UNIT_7}""",
    "quaternions.g2o": f"""VERTEX_SIM3:EXPMAP 0 0 0 0 1 1 2 3 2
        EDGE_SIM3:EXPMAP 0 1 0 0 0 1 1 2 3 0.5 {UNIT_7}
        FIX 0""",
}


@pytest.mark.parametrize("name", SAMPLES)
def test_records_that_we_do_not_write_as_they_are(tmp_path, name):
    (path := tmp_path / name).write_text(SAMPLES[name])
    assert not graphslam.read(path).warnings
    fuzz(path, lambda: graphslam.read(path))


@pytest.mark.parametrize("name", FILES)
def test_landmark_logs(tmp_path, name):
    for other, text in FILES.items():
        (tmp_path / other).write_text(text)
    fuzz(tmp_path / name, lambda: graphslam.read(tmp_path))
