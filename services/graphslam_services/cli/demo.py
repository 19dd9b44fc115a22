"""`graphslam demo`."""

from pathlib import Path

from graphslam_services.cli.console import Folder, JsonFlag, deliver, make_folder, progress_bar


def demo(folder: Folder = Path("graphslam-demo"), as_json: JsonFlag = False) -> None:
    """Start a service, send it Victoria Park, draw the map, and set an EKF's beside it.

    Example: graphslam demo -o first-map
    """
    import gtsam

    import graphslam
    from graphslam_frontends.comparison import run_of, score, timed_run
    from graphslam_frontends.filters import Ekf
    from graphslam_frontends.report import write_report
    from graphslam_services.server.child import solve_in_service

    make_folder(folder)
    graph = graphslam.read(gtsam.findExampleDataFile("victoria_park.txt"), dialect="gtsam")
    with progress_bar("Victoria Park", 2) as show:
        show(0, "solving in the service")
        result = solve_in_service(graph)
        show(1, "running the EKF")
        entries = [
            score("graph", run_of(result), graph, None, smoothed=True),
            score("ekf", timed_run(Ekf(), graph), graph, None, smoothed=False),
        ]
    made = [folder / "ekf.tum", folder / "report.html"]
    graphslam.write(entries[1].path, made[0])
    write_report("Victoria Park", entries, made[1])
    outputs = [folder / f"victoria_park.{kind}" for kind in ("g2o", "tum", "png")]
    deliver(result, outputs + made, as_json, done=made)
