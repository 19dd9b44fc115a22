"""`graphslam simulate`."""

from typing import Annotated

from typer import Option

from graphslam_services.cli.console import Folder, JsonFlag, make_folder, report


def simulate(
    folder: Folder,
    landmarks: Annotated[int, Option(help="The ring road grows with their count.")] = 60,
    laps: int = 2,
    robots: Annotated[int, Option(help="With several, each has a subfolder.")] = 1,
    clutter: Annotated[float, Option(help="False sightings in a scan, on average.")] = 0.0,
    missed: Annotated[float, Option(help="The share of sightings that are not made.")] = 0.0,
    labelled: Annotated[bool, Option("--labelled", help="Name each sighting's landmark.")] = False,
    max_range: Annotated[float, Option(help="The sensor's, in metres.")] = 12.0,
    drift: Annotated[float, Option(help="A factor on odometry's noise.")] = 1.0,
    seed: int = 0,
    as_json: JsonFlag = False,
) -> None:
    """Write the landmark logs of a simulated world, with their truth.

    Example: graphslam simulate -o world --clutter 0.5 --missed 0.1
    """
    from graphslam_frontends import simulation

    points, drives = simulation.simulate(
        simulation.Scenario(landmarks, laps, robots, clutter, missed, seed, max_range, drift)
    )
    logs = [folder] if robots == 1 else [folder / f"robot{k}" for k in range(1, robots + 1)]
    for log, drive in zip(logs, drives, strict=True):
        make_folder(log)
        simulation.write_log(drive, points, log, labelled=labelled)
    sightings = sum(len(drive.scans) for drive in drives)
    text = f"Wrote {sightings:,} sightings of {landmarks:,} landmarks to {folder}"
    report(
        {"logs": list(map(str, logs)), "landmarks": landmarks, "sightings": sightings},
        text,
        as_json,
    )
