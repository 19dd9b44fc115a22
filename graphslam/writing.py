"""`graphslam.write`."""

from os import PathLike
from pathlib import Path

from graphslam import formats
from graphslam.factors.graph import Graph
from graphslam.result import Result


def write(content: Result | Graph, path: str | PathLike[str]) -> list[str]:
    """Write in the format of the extension, and return warnings of what that cannot hold.

    Where a graph has no values, those of dead reckoning are written; `.slam` keeps it as it is.
    """
    path = Path(path)
    formats.check_writable(path)
    if path.suffix.lower() != ".html":
        return formats.write_file(content, path)
    from graphslam.viewer import page, scene  # loads the solver, for the residuals

    formats.check_drawable(content, path)
    shown = content if isinstance(content, Result) else formats.completed(content)
    page.write_page(scene.encode(shown), path)
    return []
