"""`graphslam optimize`."""

from pathlib import Path
from typing import Annotated

import typer

from graphslam_services.cli.console import JsonFlag, Outputs, deliver, progress_bar


def optimize(
    inputs: Annotated[list[Path], typer.Argument(help="Graph files, or a landmark log's folder.")],
    outputs: Outputs,
    engine: Annotated[str, typer.Option(help="eif or gtsam.")] = "eif",
    as_json: JsonFlag = False,
) -> None:
    """Solve a graph or a log, and write the result.

    Example: graphslam optimize intel.g2o -o solved.g2o -o map.png
    """
    import graphslam
    from graphslam.formats import check_writable, read_all

    for output in outputs:
        check_writable(output)
    with progress_bar("Optimising") as show:
        result = graphslam.optimize(
            read_all(inputs),
            engine=engine,
            progress=lambda step, cost: show(step, f"step {step}, cost {cost:,.6g}"),
        )
    deliver(result, outputs, as_json)
