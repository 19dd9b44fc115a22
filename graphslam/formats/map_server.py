"""Occupancy grids as ROS's map_server and Nav2 load them: a YAML file and an image."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray
from PIL import Image

from graphslam.formats.text import read_text, replacing, write_lines
from graphslam.model.errors import FormatError
from graphslam.occupancy.grid import FREE, MOST_CELLS, OCCUPIED, UNKNOWN, OccupancyGrid

__all__ = ["read_grid", "write_grid"]

OCCUPIED_ABOVE, FREE_BELOW = 0.65, 0.196  # probabilities, as ROS's map_saver writes them
UNKNOWN_GREY = 205  # of 255, likewise


def write_grid(grid: OccupancyGrid, path: str | PathLike[str]) -> None:
    """Write `NAME.yaml` and `NAME.pgm`, given either name, or a picture `NAME.png`."""
    path = Path(path)
    if path.suffix.lower() == ".png":
        _write_image(grid, path, "PNG")
        return
    if path.suffix.lower() not in (".yaml", ".pgm"):
        raise FormatError(f"{path}: unknown grid format; end the name in .yaml, .pgm or .png")
    image = path.with_suffix(".pgm")
    _write_image(grid, image, "PPM")
    lines = [
        f"image: {json.dumps(image.name, ensure_ascii=False)}",
        "mode: trinary",
        f"resolution: {grid.resolution_m}",
        f"origin: [{', '.join(f'{number:.6f}' for number in grid.origin)}]",
        "negate: 0",
        f"occupied_thresh: {OCCUPIED_ABOVE}",
        f"free_thresh: {FREE_BELOW}",
    ]
    write_lines(path.with_suffix(".yaml"), lines)


def grid_image(grid: OccupancyGrid) -> Image.Image:
    greys = np.full(grid.cells.shape, UNKNOWN_GREY, np.uint8)
    greys[grid.cells == FREE], greys[grid.cells == OCCUPIED] = 254, 0
    return Image.fromarray(greys[::-1])


def _write_image(grid: OccupancyGrid, path: Path, kind: str) -> None:
    with replacing(path) as temporary:
        grid_image(grid).save(temporary, kind)


def read_grid(path: str | PathLike[str]) -> OccupancyGrid:
    """Read a map's YAML file and its image.

    In a trinary map, grey 205 is unknown whatever the thresholds say: Nav2's saver writes that grey
    for unknown cells together with a threshold that would load them as free.
    """
    path = Path(path)
    settings = _settings(path)
    resolution_m = _numbers(settings, "resolution", path)[0]
    if not 0.001 <= resolution_m <= 1000:
        raise FormatError(f"{path}: resolution is {resolution_m}; give metres a cell, such as 0.05")
    x, y, yaw = _numbers(settings, "origin", path, 3)
    occupied_above = _numbers(settings, "occupied_thresh", path, default=OCCUPIED_ABOVE)[0]
    free_below = _numbers(settings, "free_thresh", path, default=FREE_BELOW)[0]
    negate = _numbers(settings, "negate", path, default=0)[0]
    mode = str(settings.get("mode", "trinary")).lower()
    if mode not in ("trinary", "scale", "raw"):
        raise FormatError(f"{path}: mode is {mode!r}; choose from trinary, scale, raw")

    greys, clear = _read_image(path, str(settings["image"]))
    levels = np.arange(256)
    occupancy = levels / 100 if mode == "raw" else levels / 255 if negate else 1 - levels / 255
    states = np.select(
        [occupancy > 1, occupancy > occupied_above, occupancy < free_below],
        [UNKNOWN, OCCUPIED, FREE],
        UNKNOWN,
    ).astype(np.int8)
    if mode == "trinary" and not negate:
        states[UNKNOWN_GREY] = UNKNOWN
    cells = states[greys]
    cells[clear] = UNKNOWN
    return OccupancyGrid(np.ascontiguousarray(cells[::-1]), resolution_m, (x, y, yaw))


def _settings(path: Path) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(read_text(path).replace("\t", " "))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        if isinstance(error, FormatError):
            raise
        mark = getattr(error, "problem_mark", None)
        where = f"{path}:{mark.line + 1}" if mark else path
        raise FormatError(f"{where}: this is not YAML; pass a map_server .yaml file") from None
    if not isinstance(settings, dict) or not settings.get("image"):
        raise FormatError(f"{path}: it names no image; pass a map_server .yaml file")
    return settings


def _numbers(
    settings: dict[str, Any], key: str, path: Path, count: int = 1, default: float | None = None
) -> list[float]:
    given: Any = settings.get(key, default)
    try:
        numbers = [float(number) for number in (given if count > 1 else [given])]
    except (TypeError, ValueError, OverflowError):
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        wanted = "a number" if count == 1 else "[x, y, yaw]"
        stated = "missing" if given is None else repr(given)[:60]
        raise FormatError(f"{path}: {key} is {stated}; it must be {wanted}")
    return numbers


def _read_image(path: Path, name: str) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """Return the greys, top row first, and which pixels are transparent."""
    image_path = path.parent / name
    if not image_path.is_file() and (path.parent / Path(name).name).is_file():
        image_path = path.parent / Path(name).name  # saved under a full path, and moved since
    if not image_path.is_file():
        raise FormatError(
            f"{path}: its image {image_path} is missing; put it there, or mend `image`"
        )
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS or MOST_CELLS, MOST_CELLS)
    try:
        with Image.open(image_path) as image:
            if image.mode.startswith("I"):  # 16 bits
                greys = (np.asarray(image) >> 8).astype(np.uint8)
                return greys, np.zeros(greys.shape, bool)
            pixels = np.asarray(image.convert("LA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise FormatError(f"{image_path}: cannot read the image ({error}); copy it again") from None
    return pixels[..., 0], pixels[..., 1] < 255
