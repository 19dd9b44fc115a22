"""What `map` and `merge` do with the key frames of 3D maps, which a graph does not hold."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from graphslam.model.errors import GraphError, InputError
from graphslam_services.cli.recordings import read_input

if TYPE_CHECKING:
    from graphslam.doubts import LaserResult
    from graphslam.factors.graph import Graph

GRID_FILES = "map.pgm", "map.yaml", "map.png"


def write_cloud_grid(result: "LaserResult", folder: Path, resolution_m: float) -> list[Path]:
    """Return the files that were written. A site that is not level gets a warning instead."""
    from graphslam.formats.doubt_picture import draw_doubts
    from graphslam.formats.map_server import write_grid
    from graphslam_frontends.clouds import draw_cloud_grid
    from graphslam_frontends.clouds.archive import KEY_FRAMES_FILE

    outputs = [folder / name for name in GRID_FILES]
    try:
        grid = draw_cloud_grid(result.graph, folder / KEY_FRAMES_FILE, resolution_m=resolution_m)
    except GraphError as error:
        stale = f". {outputs[1]} is that of an earlier run" * outputs[1].exists()
        result.warnings.append(f"no 2D grid is written, as {error}{stale}")
        return []
    write_grid(grid, folder / "map.yaml")
    draw_doubts(grid, result, folder / "map.png")
    return outputs


class MergeInputs:
    """The graphs to merge. Recordings among them are mapped, into `scratch`."""

    def __init__(self, paths: Sequence[Path], dialect: str | None, scratch: Path) -> None:
        from graphslam.formats import MAP_FILE
        from graphslam_frontends.clouds.archive import KEY_FRAMES_FILE

        self.graphs: list[Graph] = []
        self._files: list[Path] = []
        self._bare: list[Path] = []  # the inputs that have no key frames
        for place, path in enumerate(paths):
            (own := scratch / str(place)).mkdir()
            self.graphs.append(read_input(path, dialect, own))
            folder = path.parent if path.name == MAP_FILE else path
            files = [f for f in (own / KEY_FRAMES_FILE, folder / KEY_FRAMES_FILE) if f.is_file()]
            if files and self.graphs[-1].dimension == 3:
                self._files.append(files[0])
            else:
                self._bare.append(path)
        self._lack = (
            f"{', '.join(map(str, self._bare))}: no {KEY_FRAMES_FILE} comes with it; pass the "
            "folder that `graphslam map` writes for clouds"
        )

    def links(self, given: "Graph | None", outputs: Sequence[Path]) -> "Graph | None":
        """Add the links that the clouds show to those given."""
        if not self._bare:
            from graphslam_frontends.clouds import link_by_clouds

            return link_by_clouds(self.graphs, self._files, given)
        if any(output.suffix.lower() == ".ply" for output in outputs):
            raise InputError(f"a .ply takes every input's clouds. {self._lack}")
        if self._files:
            self.graphs[0].warnings.append(f"the maps' clouds are not compared. {self._lack}")
        return given

    def write(self, graph: "Graph", outputs: Sequence[Path]) -> list[Path]:
        """Write the clouds and grids among the outputs, and return which those are."""
        if self._bare:
            return []
        from graphslam.formats.map_server import write_grid
        from graphslam_frontends.clouds import draw_cloud_grid
        from graphslam_frontends.clouds.archive import read_key_frames
        from graphslam_frontends.clouds.mapping import write_ply

        clouds = [output for output in outputs if output.suffix.lower() == ".ply"]
        grids = [output for output in outputs if output.suffix.lower() in (".yaml", ".pgm")]
        for output in clouds:
            with read_key_frames(graph, self._files) as keys:
                write_ply(keys, graph.poses.values, output)
        for output in grids:
            try:
                write_grid(draw_cloud_grid(graph, *self._files), output)
            except GraphError as error:
                raise GraphError(f"{output}: no grid can be drawn, as {error}") from None
        return clouds + grids
