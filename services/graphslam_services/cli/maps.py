"""`graphslam maps`."""

from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.console import PATIENCE_S, JsonFlag, Server, report


def maps(server: Server = DEFAULT_ADDRESS, as_json: JsonFlag = False) -> None:
    """List the service's maps.

    Example: graphslam maps --json
    """
    from graphslam.client import Client

    with Client(server, patience_s=PATIENCE_S) as client:
        found = client.list_maps()
    entries, lines = [], []
    for info in found:
        state = "no estimate"
        if info.summary:
            state = f"chi2 {info.summary.chi2:,.7g}" if info.settled else "running estimate"
        if 0 < info.estimate_revision < info.revision:
            state += f" at revision {info.estimate_revision} of {info.revision}"
        size = f"{info.dimension}D, {len(info.sequences)} robots, {info.factor_count:,} factors"
        lines.append(f"{info.name}: {size}, {state}" + ", frozen" * info.frozen)
        if info.missing_batches:
            counts = (f"{count:,} of {robot}" for robot, count in info.missing_batches.items())
            lines[-1] += f"; batches missing: {', '.join(counts)}"
        entries.append(
            {
                "name": info.name,
                "dimension": info.dimension,
                "robots": sorted(info.sequences),
                "factors": info.factor_count,
                "robust": info.robust,
                "frozen": info.frozen,
                "late": info.late_count,
                "missing_batches": info.missing_batches,
                "revision": info.revision,
                "settled": info.settled,
                "estimate_revision": info.estimate_revision,
                "chi2": info.summary.chi2 if info.summary else None,
            }
        )
    report(
        {"maps": entries}, "\n".join(lines) or "No maps; send one with `graphslam replay`.", as_json
    )
