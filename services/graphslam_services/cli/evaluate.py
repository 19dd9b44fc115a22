"""`graphslam evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from graphslam.model.errors import InputError
from graphslam_services.cli.console import JsonFlag, report


def evaluate(
    path: Annotated[Path, typer.Argument(help="A TUM, KITTI, EuRoC or CSV path, or a graph file.")],
    truth: Annotated[Path, typer.Argument(help="The same, or rows of `time x y`.")],
    plot: Annotated[Path | None, typer.Option("--output", "-o", help="A .png to draw.")] = None,
    delta: Annotated[float, typer.Option(help="Metres of travel for the relative error.")] = 1.0,
    as_json: JsonFlag = False,
) -> None:
    """Give a path's absolute and relative error against the truth.

    Example: graphslam evaluate path.tum truth.tum -o error.png
    """
    import numpy as np

    from graphslam.formats import check_writable
    from graphslam_frontends import evaluation

    if not delta > 0:
        raise InputError(f"--delta is {delta}; it must be above 0")
    if plot:
        check_writable(plot, [".png"])
    reference = evaluation.read_track(truth)
    found = evaluation.evaluate(evaluation.read_track(path), reference, delta)
    errors, shifts, turns = found.errors_m, found.relative_errors_m, found.relative_errors_rad
    figures = {
        "matched": len(errors),
        "total": len(reference),
        "rmse_m": float(np.sqrt(np.mean(errors**2))),
        "mean_m": float(errors.mean()),
        "median_m": float(np.median(errors)),
        "max_m": float(errors.max()),
        "relative_mean_m": float(shifts.mean()) if len(shifts) else None,
        "relative_mean_deg": float(np.degrees(turns.mean())) if len(turns) else None,
    }
    if plot:
        from graphslam_frontends.evaluation.picture import draw_evaluation

        draw_evaluation(found, plot)
    text = "\n".join(
        f"{name:<19}{value:,.6g}" for name, value in figures.items() if value is not None
    )
    fields = {**figures, "paired_by": found.paired_by, "warnings": found.warnings}
    report(fields, f"{text}\n{'paired_by':<19}{found.paired_by}", as_json)
