import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphslam import FormatError
from graphslam_frontends.clouds import CloudFolder
from graphslam_frontends.clouds.files import read_cloud, write_merged
from tests.towns import loop, sweep, town

POINTS = np.arange(1, 61).reshape(20, 3) / 4
OPEN3D_FORMS = {
    "binary.ply": {},
    "text.ply": {"write_ascii": True},
    "binary.pcd": {},
    "text.pcd": {"write_ascii": True},
    "packed.pcd": {"compressed": True},
}


def write_kitti(path, points=POINTS):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.column_stack([points, np.ones(len(points))]).astype("<f4").tofile(path)


@pytest.fixture(params=[*OPEN3D_FORMS, "kitti.bin"])
def sample(request, open3d, tmp_path):
    path = tmp_path / request.param
    if path.suffix == ".bin":
        write_kitti(path)
        return path
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(POINTS))
    cloud.paint_uniform_color([0.1, 0.2, 0.3]).estimate_normals()
    assert open3d.io.write_point_cloud(str(path), cloud, **OPEN3D_FORMS[path.name])
    return path


def test_a_file_is_read_up_to_wherever_it_is_cut(sample):
    whole = sample.read_bytes()
    assert_array_equal(read_cloud(sample).points, POINTS)
    assert not read_cloud(sample).cut_off
    for size in range(0, len(whole), 7):
        sample.write_bytes(whole[:size])
        points, cut_off = read_cloud(sample)
        assert_array_equal(points, POINTS[: len(points)])
        assert cut_off or len(points) == len(POINTS) or sample.suffix == ".bin"
    assert len(points) >= len(POINTS) - 1 or sample.name == "packed.pcd"


def test_a_damaged_file_is_read_or_refused_by_name(sample, rng):
    whole = np.frombuffer(sample.read_bytes(), np.uint8)
    for _ in range(100):
        spoilt = whole.copy()
        spoilt[rng.integers(min(300, len(whole)), size=2)] = rng.choice(list(b"09 -\nx\0\xff"), 2)
        sample.write_bytes(spoilt.tobytes())
        try:
            assert read_cloud(sample).points.shape[1] == 3
        except FormatError as error:
            assert str(error).startswith(str(sample))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "big-endian.ply",
            b"ply\r\nformat binary_big_endian 1.0\r\nelement camera 1\r\nproperty short k\r\n"
            b"element vertex 1\r\nproperty uchar i\r\nproperty double z\r\nproperty double y\r\n"
            b"property double x\r\nelement face 0\r\nproperty list uchar int v\r\nend_header\r\n"
            b"abc" + np.array([3, 2, 1], ">f8").tobytes(),
        ),
        (
            "mesh.PLY",
            b"\xef\xbb\xbfply\nformat ascii 1.0\nelement vertex 1\nproperty float x\n"
            b"property float y\nproperty float z\nelement face 1\nproperty list uchar int v\n"
            b"end_header\n\n1,0\t2  3 \n3 0 0 0",
        ),
        (
            "organised.pcd",
            b"VERSION .7\nFIELDS _ x y z\nSIZE 1 4 4 4\nTYPE U F F F\nCOUNT 2 1 1 1\nWIDTH 2\n"
            b"HEIGHT 2\nDATA ascii\n7 7 nan nan nan\n7 7 0 0 0\n7 7 inf 1 1\n7 7 1 2 3",
        ),
        (
            "padded.pcd",
            b"# .PCD\nFIELDS x y z _ ring _\nSIZE 4 4 4 1 2 1\nTYPE F F F U U U\n"
            b"COUNT 1 1 1 4 1 2\nPOINTS 1\nDATA binary\n"
            + np.array([1, 2, 3, 9, 9], "<f4").tobytes()
            + bytes(99),
        ),
    ],
)
def test_the_layouts_that_tools_write(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    folder = CloudFolder(tmp_path)
    assert [cloud.points.tolist() for cloud in folder] == [[[1, 2, 3]]]
    assert (folder.warnings, folder.progress) == ([], 1)


@pytest.mark.parametrize(
    ("names", "stamps"),
    [
        (["scan2", "Scan10", "scan100"], [0, 1, 2]),
        (["0000000004", "0000000005"], [0, 1]),
        (["1.25", "1.5", "2"], [1.25, 1.5, 2]),
        (["1630577758.569490", "1630577758.7"], [1630577758.56949, 1630577758.7]),
        (
            ["cloud_1583836591_082590976", "cloud_1583836592_000000000"],
            [1583836591.082591, 1583836592],
        ),
        (
            ["1317384506402894000_os1", "1317384506502894000_os1"],
            [1317384506.402894, 1317384506.502894],
        ),
        (["1326030975726043", "1326030975926043"], [1326030975.726043, 1326030975.926043]),
        (["v1.5_scan_9", "v1.5_scan_10"], [0, 1]),
    ],
)
def test_names_give_the_order_and_the_stamps(tmp_path, names, stamps):
    for place, name in enumerate(names):
        write_kitti(tmp_path / f"{name}.bin", POINTS[: place + 1])
    clouds = list(CloudFolder(tmp_path))
    assert [len(cloud.points) - 1 for cloud in clouds] == list(range(len(names)))
    assert_allclose([cloud.stamp_s for cloud in clouds], stamps, rtol=0, atol=1e-6)


@pytest.mark.parametrize("width", [3, 4, 5, 6])
def test_the_floats_in_a_row_are_told_from_the_numbers(tmp_path, width):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        poses = loop(3, 9)
        points = sweep(rng, town(rng, poses, 30), poses[0], beams=int(rng.integers(20, 90)))
        extras = rng.random((len(points), width - 3)) * rng.choice([0, 1, 32, 255], width - 3)
        np.hstack([points, extras]).astype("<f4").tofile(tmp_path / "cloud.bin")
        assert_allclose(read_cloud(tmp_path / "cloud.bin").points, points, atol=1e-5)


def test_a_kitti_sequence_takes_its_list_of_times(tmp_path):
    for index in 0, 2:
        write_kitti(tmp_path / "velodyne" / f"{index:06}.bin")
    for text, stamps in {
        "0.0e+00\r\n1.5e-01\r\n\r\n": [0, 0.15],
        "# s\n1\n2\n3\n": [1, 3],
        "1970-01-01 00:01:00.500000000\n1970-01-01 00:01:01.000000000": [60.5, 61],
    }.items():
        (tmp_path / "times.txt").write_text(text)
        for path in tmp_path, tmp_path / "velodyne":
            assert [cloud.stamp_s for cloud in CloudFolder(path)] == stamps
    for text, message in {"1\n": "1 times for 2 clouds", "1\nsoon\n": "times.txt:2"}.items():
        (tmp_path / "times.txt").write_text(text)
        with pytest.raises(FormatError, match=message):
            CloudFolder(tmp_path)


def test_a_folder_passes_over_what_is_no_sweep_and_warns_of_cuts(tmp_path):
    with pytest.raises(FormatError, match="no folder of"):
        CloudFolder(tmp_path)
    for name in "a.bin", "b.bin", "._a.bin", "a.pcd":
        write_kitti(tmp_path / name, POINTS[:1])
    (tmp_path / "c.bin").write_bytes(bytes(5))
    write_merged(POINTS, tmp_path / "map.ply")
    folder = CloudFolder(tmp_path, mounting=[1, 0, np.pi])
    a, _, c = folder
    assert_allclose(a.points, [[0.75, -0.5, 0.75]])
    assert len(c.points) == 0
    assert "only the .bin files" in folder.warnings[0] and folder.warnings[1].endswith("cut: c.bin")
