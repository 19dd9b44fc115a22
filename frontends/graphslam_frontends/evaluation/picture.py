"""A picture of a path's error."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from graphslam.formats.picture import CLOSURE, PATH, save
from graphslam_frontends.evaluation.scoring import Evaluation


def draw_evaluation(evaluation: Evaluation, path: Path) -> None:
    """Save a PNG of the aligned path over the truth, and of the error over time."""
    figure = Figure(figsize=(14, 6), layout="constrained")
    plan, errors = figure.subplots(1, 2)
    across, up = np.sort(np.argsort(np.ptp(evaluation.truth, axis=0), kind="stable")[1:])
    for points, color, label in (
        (evaluation.truth, CLOSURE, "truth"),
        (evaluation.aligned, PATH, "path"),
    ):
        plan.plot(points[:, across], points[:, up], color=color, linewidth=1, label=label)
    plan.set(xlabel=f"{'xyz'[across]} (m)", ylabel=f"{'xyz'[up]} (m)", title="After alignment")
    plan.set_aspect("equal", adjustable="datalim")
    plan.legend(loc="upper right")
    errors.plot(
        evaluation.stamps - evaluation.stamps[0], evaluation.errors_m, color=PATH, linewidth=1
    )
    errors.set(
        xlabel=evaluation.axis_label, ylabel="error (m)", title="Position error", ylim=(0, None)
    )
    save(figure, path)
