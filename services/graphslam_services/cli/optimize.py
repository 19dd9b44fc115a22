"""`graphslam optimize`."""

from typing import Annotated

import typer

from graphslam_services.cli.console import Dialect, Inputs, JsonFlag, Outputs, deliver, progress_bar


def optimize(
    inputs: Inputs,
    outputs: Outputs,
    engine: Annotated[str, typer.Option(help="eif or gtsam.")] = "eif",
    dialect: Dialect = None,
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
            read_all(inputs, dialect),
            engine=engine,
            progress=lambda step, cost: show(step, f"step {step}, cost {cost:,.6g}"),
        )
    deliver(result, outputs, as_json)
