"""`graphslam spool`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from graphslam.model.errors import InputError
from graphslam_services.cli.console import LISTED, JsonFlag, report

if TYPE_CHECKING:
    from graphslam.client.spool_repair import OpenSpool


def spool(
    path: Annotated[Path, Argument(metavar="FILE", help="The file that a stream was given.")],
    outputs: Annotated[
        list[Path] | None,
        Option("--output", "-o", help="Write what waits as a graph, such as .slam; may repeat."),
    ] = None,
    set_aside: Annotated[
        list[str] | None,
        Option(help="A batch's number, FIRST-LAST, damaged or all; may repeat."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the batches that wait in a robot's spool, export them, or set some aside.

    What is set aside moves to a new file beside the spool, and the next stream delivers the rest.

    Example: graphslam spool rover.spool --set-aside 12
    """
    from graphslam.client.spool_repair import open_spool
    from graphslam.formats import check_writable
    from graphslam.writing import write

    for output in outputs or ():
        check_writable(output)
    warnings, kept = [], []
    with open_spool(path, to_change=bool(set_aside)) as opened:
        places = {place for choice in set_aside or () for place in _places(choice, opened)}
        if set_aside and not places.issuperset(opened.contents.damaged):
            raise InputError(f"{path} has damaged batches; add --set-aside damaged")
        if outputs:
            graph = opened.graph()
            if not (len(graph.poses) or len(graph.landmarks)):
                raise InputError(f"no batch waits in {path}, so there is nothing to write")
            warnings += [note for output in outputs for note in write(graph, output)]
            if damaged := len(opened.contents.damaged):
                warnings.append(f"the graph lacks {damaged:,} batches that are damaged")
        if set_aside:
            kept = opened.set_aside(places)
    with open_spool(path) as opened:
        fields = _describe(opened)
    written = [*(outputs or ()), *kept]
    text = "\n".join([*_lines(path, fields), *(f"Wrote {file}" for file in written)])
    report(fields | {"written": [*map(str, written)], "warnings": warnings}, text, as_json)


def _places(choice: str, opened: "OpenSpool") -> range | list[int]:
    waiting = opened.contents.waiting
    if choice in ("all", "damaged"):
        return waiting if choice == "all" else opened.contents.damaged
    if numbers := re.fullmatch(r"([0-9]{1,20})(?:-([0-9]{1,20}))?", choice):
        places = range(int(numbers[1]) - 1, int(numbers[2] or numbers[1]))
        if places and places[0] in waiting and places[-1] in waiting:
            return places
    among = f"batches {waiting[0] + 1} to {waiting[-1] + 1} wait" if waiting else "no batch waits"
    raise InputError(
        f"--set-aside is {choice!r}, but {among} in {opened.path}; give the number of one, "
        "FIRST-LAST, damaged or all"
    )


def _describe(opened: "OpenSpool") -> dict[str, Any]:
    from graphslam.wire.encoding import factor_count
    from graphslam.wire.runs import own_indices

    found, sound, batches = opened.contents, opened.waiting(), []
    for place in found.waiting:
        entry: dict[str, Any] = {"number": place + 1, "state": "damaged"}
        if place in sound and sound[place].missing:
            entry["state"] = "set aside"
        elif place in sound:
            batch, indices = sound[place], own_indices(sound[place])
            entry |= {"state": "waiting", "bytes": batch.ByteSize(), "factors": factor_count(batch)}
            entry["poses"] = [min(indices), max(indices)] if indices else None
        batches.append(entry)
    progress = found.progress
    counts = {
        state.replace(" ", "_"): sum(entry["state"] == state for entry in batches)
        for state in ("waiting", "damaged", "set aside")
    }
    return {
        **found.owner,
        "format": found.version,
        **counts,
        "acknowledged": progress.acknowledged - progress.first,
        "refusal": progress.refusal or None,
        "batches": batches,
    }


def _lines(path: Path, fields: dict[str, Any]) -> list[str]:
    counts = [f"{fields['waiting']:,} batches wait"]
    counts += [f"{n:,} {s}" for s in ("damaged", "set aside") if (n := fields[s.replace(" ", "_")])]
    lines = [
        f"{path}: robot {fields['robot']!r} in the {fields['dimension']}D map {fields['map']!r}",
        f"{', '.join(counts)}; {fields['acknowledged']:,} that the server has are kept as well",
    ]
    if fields["refusal"]:
        lines.append(f"The last stream ended with: {fields['refusal']}")
    batches = fields["batches"]
    odd = [entry for entry in batches[LISTED:] if entry["state"] == "damaged"][:LISTED]
    for entry in (shown := [*batches[:LISTED], *odd]):
        content = entry["state"]
        if content == "waiting":
            poses = ", poses {} to {}".format(*entry["poses"]) if entry["poses"] else ""
            content = f"{entry['bytes']:,} bytes, {entry['factors']:,} factors{poses}"
        lines.append(f"  {entry['number']:>8}  {content}")
    if len(batches) > len(shown):
        lines.append(f"  and {len(batches) - len(shown):,} more, which --json lists")
    return lines
