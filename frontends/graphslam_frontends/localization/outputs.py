"""Write where a robot was: its fixes as TUM, every step as CSV, or a picture."""

from pathlib import Path

import numpy as np

from graphslam.factors.graph import Graph
from graphslam.formats.text import write_lines
from graphslam.formats.trajectories import write_tum
from graphslam.model.validation import upper_triangles
from graphslam_frontends.localization.feeding import Trail
from graphslam_frontends.localization.maps import Map

EXTENSIONS = (".tum", ".csv", ".png")
_COLUMNS = "time_s,state,x_m,y_m,theta_rad,cov_xx,cov_xy,cov_xt,cov_yy,cov_yt,cov_tt"


def write_trail(trail: Trail, world: Map, path: Path) -> None:
    if path.suffix.lower() == ".png":
        from graphslam_frontends.localization.picture import draw  # matplotlib takes long to import

        draw(trail, world, path)
    elif path.suffix.lower() == ".csv":
        _write_csv(trail, path)
    else:
        fixes, rows = Graph(), np.flatnonzero(trail.tracking)
        fixes.add_poses(rows, trail.poses[rows], stamps=trail.stamps[rows])
        write_tum(fixes, path)


def _write_csv(trail: Trail, path: Path) -> None:
    numbers = np.hstack([trail.poses, upper_triangles(trail.covariances)])
    lines = [
        ",".join([f"{stamp:.6f}", state, *("" if np.isnan(row[0]) else f"{v:.9g}" for v in row)])
        for stamp, state, row in zip(trail.stamps, trail.states, numbers.tolist(), strict=True)
    ]
    write_lines(path, [_COLUMNS, *lines])
