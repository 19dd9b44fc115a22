"""A picture of a grid, with the doubtful stretches of its path."""

from pathlib import Path

import numpy as np
from PIL import ImageDraw, ImageFont

from graphslam import geometry
from graphslam.doubts import LEGEND, LaserResult
from graphslam.formats.map_server import grid_image
from graphslam.formats.text import replacing
from graphslam.occupancy import OccupancyGrid


def draw_doubts(grid: OccupancyGrid, result: LaserResult, path: Path) -> None:
    """Save a PNG with a pixel for each cell. Marks and legend grow with the map."""
    image = grid_image(grid).convert("RGB" if result.doubts else "L")
    pen, size = ImageDraw.Draw(image), max(10, max(image.size) // 70)
    grid_T_map, left = geometry.inverse(np.array(grid.origin)), 0.0
    for cause, (label, color) in LEGEND.items():
        doubts = [doubt for doubt in result.doubts if doubt.cause is cause]
        for doubt in doubts:
            cells = geometry.transform(grid_T_map, result.path_of(doubt)[:, :2]) / grid.resolution_m
            pixels = [(x, image.height - y) for x, y in cells.tolist()]
            pen.line(pixels, color, size // 2, "curve")
            for x, y in pixels[0], pixels[-1]:
                pen.ellipse((x - size / 2, y - size / 2, x + size / 2, y + size / 2), color)
        if doubts:
            font = ImageFont.load_default(size)
            right = left + pen.textlength(label, font) + size
            pen.rectangle((left, 0, right, 1.2 * size), color)
            pen.text((left + size / 2, 0), label, "black", font)
            left = right
    with replacing(path) as temporary:
        image.save(temporary, "PNG")
