"""A comparison as one HTML page that needs nothing else."""

import base64
import io
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from graphslam.formats.picture import LANDMARK, PATH, draw_ellipses
from graphslam.formats.text import write_lines
from graphslam_frontends.comparison import NEES_BOUNDS, Entry, table

_STYLE = (
    "body{font:16px/1.5 sans-serif;max-width:1100px;margin:2em auto;padding:0 1em}img{width:100%}"
    "td,th{padding:.2em .8em;text-align:right;border-bottom:1px solid #ddd}"
)
_NOTES = (
    "A smoothed pose uses the whole log; a filtered one only what came before it. Errors are taken "
    "after the best rigid fit to the truth. NEES is the pose's squared error in units of its own "
    "covariance: an honest method has a mean of 3, and about 95% within the bounds. State is the "
    "memory of the method's arrays at the end."
)


def write_report(title: str, entries: list[Entry], path: Path) -> None:
    header, *rows = table(entries)
    cells = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    ]
    write_lines(
        path,
        [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
            f"<style>{_STYLE}</style><h1>{escape(title)}</h1><table>",
            *(f"<tr>{row}</tr>" for row in cells),
            f"</table><p>{_NOTES}</p>",
            _image(_maps(entries), "Each method's path, and its landmarks with 95% ellipses"),
            _image(_errors(entries), "Error over time") if entries[0].evaluation else "",
            "</html>",
        ],
    )


def _maps(entries: list[Entry]) -> Figure:
    rows = (len(entries) + 1) // 2
    figure = Figure(figsize=(12, 5.5 * rows), layout="constrained")
    for axes, entry in zip(figure.subplots(rows, 2).flat, entries, strict=False):
        axes.plot(*entry.run.poses[:, :2].T, color=PATH, linewidth=0.8)
        axes.plot(*entry.run.landmarks.T, ".", markersize=3, color=LANDMARK)
        draw_ellipses(axes, entry.run.landmarks, entry.run.landmark_covariances, LANDMARK)
        axes.set(title=f"{entry.name} ({entry.figures()['path']})", xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
    return figure


def _errors(entries: list[Entry]) -> Figure:
    judged = entries[0].nees is not None
    figure = Figure(figsize=(12, 4 + 4 * judged), layout="constrained")
    panels: Any = figure.subplots(1 + judged, squeeze=False, sharex=True)[:, 0]
    for place, entry in enumerate(entries):
        assert entry.evaluation
        style, start = {"linewidth": 0.8, "zorder": 9 - place}, entry.evaluation.stamps[0]
        panels[0].plot(
            entry.evaluation.stamps - start, entry.evaluation.errors_m, label=entry.name, **style
        )
        panels[-1].set(xlabel=entry.evaluation.axis_label)
        if judged and entry.nees is not None:
            panels[1].plot(entry.nees[:, 0] - start, entry.nees[:, 1], **style)
    panels[0].set(ylabel="position error (m)", yscale="log")
    panels[0].legend(loc="lower right", ncols=len(entries)).set_zorder(10)
    if judged:
        panels[1].axhspan(*NEES_BOUNDS, color="#e8e8e8", zorder=0)
        panels[1].set(ylabel="NEES; grey is the 95% band", yscale="log")
    return figure


def _image(figure: Figure, description: str) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
