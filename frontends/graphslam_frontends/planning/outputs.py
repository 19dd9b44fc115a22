"""Write a route as CSV, or as a picture."""

from pathlib import Path

from graphslam.arrays import Floats
from graphslam.formats.text import write_lines
from graphslam.occupancy import OccupancyGrid

EXTENSIONS = (".csv", ".png")


def write_route(route: Floats, grid: OccupancyGrid, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_lines(path, ["x_m,y_m", *(f"{x:.4f},{y:.4f}" for x, y in route.tolist())])
        return
    from matplotlib.figure import Figure  # matplotlib takes long to import

    from graphslam.formats.grid_picture import show_grid
    from graphslam.formats.picture import CLOSURE, LANDMARK, PATH, save

    figure = Figure(figsize=(10, 9), layout="constrained")
    axes = figure.subplots()
    show_grid(axes, grid)
    axes.plot(*route.T, color=PATH, label="route")
    axes.plot(*route[0], "o", color=LANDMARK, label="start")
    axes.plot(*route[-1], "*", color=CLOSURE, markersize=12, label="goal")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, path)
