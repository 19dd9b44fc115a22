"""An occupancy grid as the background of a plot."""

from typing import Any

import numpy as np
from matplotlib.transforms import Affine2D

from graphslam.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid


def show_grid(axes: Any, grid: OccupancyGrid) -> None:
    greys = np.select([grid.cells == FREE, grid.cells == OCCUPIED], [255, 0], 225).astype(np.uint8)
    x, y, yaw = grid.origin
    placing = Affine2D().translate(0.5, 0.5).scale(grid.resolution_m).rotate(yaw).translate(x, y)
    axes.imshow(greys, "gray", vmin=0, vmax=255, origin="lower", transform=placing + axes.transData)
    known = grid.centres(grid.cells != UNKNOWN)
    xs, ys = zip(known.min(axis=0) - 1, known.max(axis=0) + 1, strict=True)
    axes.set(xlim=xs, ylim=ys, facecolor="#e1e1e1")
