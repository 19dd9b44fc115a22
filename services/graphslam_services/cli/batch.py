"""`graphslam batch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from graphslam_services.cli.console import (
    Dialect,
    Folder,
    JsonFlag,
    RobustFlag,
    Scheduler,
    make_folder,
    progress_bar,
    report,
    warn,
)
from graphslam_services.cli.recordings import read_input


def batch(
    inputs: Annotated[list[Path], Argument(help="Graph files, logs or laser recordings.")],
    folder: Folder,
    formats: Annotated[
        list[str] | None, Option("--format", help="An extension to write; g2o and tum by default.")
    ] = None,
    robust: RobustFlag = False,
    scheduler: Scheduler = None,
    dialect: Dialect = None,
    as_json: JsonFlag = False,
) -> None:
    """Optimise many graphs, logs or recordings, each on its own. Run again, it skips what is done.

    Example: graphslam batch logs/*.g2o -o solved
    """
    import typer

    from graphslam_services.jobs.batch import Recipe, run_batch

    make_folder(folder)
    extensions = tuple(f".{name.lstrip('.').lower()}" for name in formats or ("g2o", "tum"))
    recipe = Recipe(extensions, robust, dialect, read_input)
    outcomes = []
    with progress_bar("Optimising", len(inputs)) as show:
        for outcome in run_batch(inputs, folder, recipe, scheduler, lambda note: warn([note])):
            outcomes.append(outcome)
            show(len(outcomes), outcome["input"])
    outcomes.sort(key=lambda outcome: outcome["input"])
    counts = {
        s: sum(outcome["status"] == s for outcome in outcomes)
        for s in ("done", "skipped", "failed")
    }
    lines = [
        f"{o['input']}: {o['status']}, " + (o.get("error") or f"chi2 {o['chi2']:,.7g}")
        for o in outcomes
    ]
    lines.append(", ".join(f"{count} {status}" for status, count in counts.items()))
    warnings = [f"{o['input']}: {note}" for o in outcomes for note in o.get("warnings", ())]
    warnings += [f"{o['input']} failed: {o['error']}" for o in outcomes if "error" in o]
    report({**counts, "results": outcomes, "warnings": warnings}, "\n".join(lines), as_json)
    if counts["failed"]:
        raise typer.Exit(1)
