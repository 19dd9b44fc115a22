"""A folder with a file for each cloud, as a recording."""

from collections import Counter
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from graphslam import geometry
from graphslam.model.errors import FormatError
from graphslam_frontends.clouds import stamps
from graphslam_frontends.clouds.files import READERS, is_merged, read_cloud
from graphslam_frontends.logs.choices import as_mounting, level_beams
from graphslam_frontends.logs.planar import are_planar, as_beams
from graphslam_frontends.logs.readings import Cloud, Recording, Scan, first_few, returns_among

_KITTI_FOLDERS = "velodyne", "data", "velodyne_points/data"


class CloudFolder(Recording):
    """A folder of PLY, PCD or `.bin` files. Those of a planar laser give scans.

    `mounting` is robot_T_sensor as (x, y, θ) or (x, y, z, roll, pitch, yaw).
    """

    def __init__(self, path: str | PathLike[str], *, mounting: Sequence[float] | None = None):
        super().__init__(str(path), 3)
        self._robot_T_sensor = as_mounting((0, 0, 0) if mounting is None else mounting)
        files = cloud_files(Path(path))
        if not files:
            raise FormatError(f"{path}: this is no folder of {', '.join(READERS)} files; name one")
        kinds = Counter(file.suffix.lower() for file in files)
        suffix = kinds.most_common(1)[0][0]
        if len({file.stem for file in files}) < len(files):
            self._warn(
                f"{path}: it has clouds in several formats; only the {suffix} files are used"
            )
            files = [file for file in files if file.suffix.lower() == suffix]
        folder = files[0].parent.absolute()
        places = [folder, folder.parent] if folder.name in _KITTI_FOLDERS else [folder]
        lists = (place / name for place in places for name in stamps.LISTS)
        self._files = stamps.stamped(files, next(filter(Path.is_file, lists), None))
        self.recorded = len(self._files)
        if are_planar(returns_among(read_cloud(file).points) for _, file in self._files):
            self.dimension = 2

    def __iter__(self) -> Iterator[Scan | Cloud]:
        cut: list[str] = []
        mounting = self._robot_T_sensor
        for done, (stamp_s, file) in enumerate(self._files, 1):
            points, cut_off = read_cloud(file)
            cut += [file.name] * cut_off
            points, self.progress = returns_among(points), done / len(self._files)
            if self.dimension == 2:
                yield Scan(stamp_s, *level_beams(*as_beams(points), mounting), mounting[:2])
            else:
                points = points @ geometry.rotation_matrix(mounting).T + mounting[:3]
                yield Cloud(stamp_s, points, origin=mounting[:3])
        if cut:
            self._warn(f"{self.name}: cut off, and used up to the cut: {first_few(cut)}")


def cloud_files(path: Path) -> list[Path]:
    """Return the clouds of a folder or of a KITTI sequence; none for anything else."""
    for folder in filter(Path.is_dir, [path, *(path / name for name in _KITTI_FOLDERS)]):
        files = [
            file
            for file in sorted(folder.iterdir())
            if file.suffix.lower() in READERS and not file.name.startswith(".") and file.is_file()
            if not (file.name == "map.ply" and is_merged(file))
        ]
        if files:
            return files
    return []
