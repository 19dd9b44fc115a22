"""`graphslam view`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from graphslam.model.errors import InputError
from graphslam_services.cli.console import (
    Dialect,
    JsonFlag,
    RobustFlag,
    counts,
    progress_bar,
    report,
)

if TYPE_CHECKING:
    from graphslam import Graph, Result


def view(
    source: Annotated[Path, Argument(metavar="FILE", help="A result, a graph, or a log's folder.")],
    as_is: Annotated[bool, Option("--as-is", help="Show the file's values; do not solve.")] = False,
    robust: RobustFlag = False,
    web: Annotated[str, Option(help="HOST:PORT; port 0 takes a free one.")] = "127.0.0.1:0",
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback, where anyone can see the map.")
    ] = False,
    browser: Annotated[bool, Option(help="Open the page, if there is a desktop.")] = True,
    dialect: Dialect = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a map in the browser, until interrupted. What is not yet a result is solved first.

    Example: graphslam view intel.g2o
    """
    import signal
    import threading
    import webbrowser

    from graphslam import Result
    from graphslam.viewer import page, scene
    from graphslam_services.addresses import is_loopback, split, with_host
    from graphslam_services.viewer.site import Reply, serving

    if as_is and robust:
        raise InputError("--robust solves, and --as-is does not; pass one of them")
    web = with_host(web)
    if not (is_loopback(split(web, "--web")[0]) or insecure):
        raise InputError(
            f"anyone who can reach {web} could see the map; listen on 127.0.0.1, or pass "
            "--insecure if the network is trusted"
        )
    with progress_bar("Preparing"):
        content = _content(source, dialect, as_is, robust)
        reply = Reply(page.page_of(scene.encode(content), source.absolute().name))
    stopping = threading.Event()
    for request in signal.SIGINT, signal.SIGTERM:
        signal.signal(request, lambda *_: stopping.set())
    with serving({"/": lambda _: reply}, web, "--web") as url:
        graph = content.graph if isinstance(content, Result) else content
        fields = {"web": url, **counts(graph), "warnings": content.warnings}
        report(fields, f"See {source} at {url} (Ctrl-C stops)", as_json)
        if browser and not as_json and _has_desktop():
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        stopping.wait()


def _content(source: Path, dialect: str | None, as_is: bool, robust: bool) -> "Graph | Result":
    import graphslam
    from graphslam.formats import completed, slam

    if slam.is_slam(source):
        archive = slam.read(source)
        if archive.result and not robust:
            return archive.result
        graph = archive.graph
    else:
        graph = graphslam.read(source, dialect=dialect)
    if as_is or not graph.factors:
        return completed(graph)
    return graphslam.optimize(graph, robust=robust)


def _has_desktop() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or bool(os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY"))
