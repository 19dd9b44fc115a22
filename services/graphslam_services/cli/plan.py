"""`graphslam plan`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from graphslam.model.errors import InputError
from graphslam_services.cli.console import JsonFlag, report


def plan(
    source: Annotated[Path, Option("--map", help="A map_server .yaml, or a folder with map.yaml.")],
    start: Annotated[str, Option(help="Where the robot is, as x,y in the map.")],
    goal: Annotated[str, Option(help="Where it is to go, as x,y.")],
    outputs: Annotated[list[Path], Option("--output", "-o", help="A .csv or .png; may repeat.")],
    radius: Annotated[float, Option(help="The robot's, in metres.")] = 0.2,
    veer: Annotated[float, Option(help="The probability that a move goes 45° astray.")] = 0.2,
    coastal: Annotated[
        bool, Option("--coastal", help="Keep walls in view, so that the robot stays localised.")
    ] = False,
    max_range: Annotated[
        float | None, Option(help="The laser's, in metres; for --coastal.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Plan a route through an occupancy grid.

    Example: graphslam plan --map office/map.yaml --start 0,0 --goal 6,0.5 -o route.csv -o route.png
    """
    import numpy as np

    from graphslam.formats import check_writable
    from graphslam.formats.map_server import read_grid
    from graphslam_frontends.planning import plan_route
    from graphslam_frontends.planning.outputs import EXTENSIONS, write_route

    for output in outputs:
        check_writable(output, EXTENSIONS)
    if coastal != (max_range is not None):
        raise InputError("--coastal and the laser's range go together: --coastal --max-range 4")
    ends = _point("--start", start), _point("--goal", goal)
    if source.suffix.lower() in (".pgm", ".png"):
        raise InputError(f"{source}: an image has no scale; pass the .yaml file that names it")
    grid = read_grid(source / "map.yaml" if source.is_dir() else source)
    route = plan_route(grid, *ends, radius_m=radius, veer=veer, coastal_range_m=max_range)
    for output in outputs:
        write_route(route, grid, output)
    length_m = float(np.hypot(*np.diff(route, axis=0).T).sum())
    lines = [
        f"{'Route':<14}{length_m:,.2f} m, in {len(route):,} points",
        *(f"{'Wrote':<14}{output}" for output in outputs),
    ]
    report({"length_m": length_m, "points": len(route), "warnings": []}, "\n".join(lines), as_json)


def _point(option: str, text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.replace(",", " ").split())
    except ValueError:
        x = y = math.nan
    if not math.isfinite(x + y):
        raise InputError(f"{option} is {text!r}; write x,y in metres, as in 1.5,-2")
    return x, y
