"""`graphslam convert`."""

from graphslam_services.cli.console import Dialect, Inputs, JsonFlag, Outputs, counts, report


def convert(
    inputs: Inputs, outputs: Outputs, dialect: Dialect = None, as_json: JsonFlag = False
) -> None:
    """Write a graph in another format, without solving it.

    Example: graphslam convert old.graph -o new.g2o
    """
    from graphslam.formats import check_writable, read_all
    from graphslam.writing import write

    for output in outputs:
        check_writable(output)
    graph = read_all(inputs, dialect)
    warnings = [*graph.warnings, *(note for output in outputs for note in write(graph, output))]
    text = "\n".join(f"Wrote {output}" for output in outputs)
    report({**counts(graph), "warnings": warnings}, text, as_json)
