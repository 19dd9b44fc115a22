"""From scans to a solved graph."""

from collections.abc import Callable, Iterable

import numpy as np

import graphslam
from graphslam.graph import Graph
from graphslam.model.errors import InputError
from graphslam.result import Result
from graphslam.scans.closures import Closure, add_closures
from graphslam_frontends.laser.loops import Loops
from graphslam_frontends.laser.tracking import Step, Tracker
from graphslam_frontends.logs.readings import Scan


class LaserFrontEnd:
    """Turns scans into constraints, as small graphs to add to one graph or to send to the service.

    Key frames are the poses, numbered from 0. Each has its scan, and every scan is a waypoint.
    """

    def __init__(self) -> None:
        self._tracker = Tracker()
        self._loops = Loops(self._tracker.frames)
        self._waypoints: list[tuple[float, ...]] = []  # the key frame, the stamp and the offset
        self._scan_count = self._factor_count = 0

    def add(self, scan: Scan) -> Graph | None:
        """Return the news, if this scan is a key frame."""
        step, news = self._tracker.track(scan), None
        self._scan_count += 1
        if step.is_key:
            news = self._key_frame(scan, step)
        self._waypoints.append((len(self._tracker.frames) - 1, scan.stamp_s, *step.offset))
        return news

    def finish(self) -> Graph:
        """Return the last news, with the closures that only the whole map reveals."""
        if not any(len(frame.outline) for frame in self._tracker.frames):
            raise InputError("no scan has a usable range; check the laser, or choose another topic")
        news = self._news(self._loops.review())
        if len(self._tracker.frames) == 1:
            news.add_pose_prior(0, np.zeros(3), sigmas=1e-3, ids=self._factor_ids(1))
        if self._tracker.lost:
            news.warnings.append(
                f"{self._tracker.lost:,} of {self._scan_count:,} scans matched nothing, so the "
                "path follows odometry or the last motion there"
            )
        return news

    def _key_frame(self, scan: Scan, step: Step) -> Graph:
        k, frame = len(self._tracker.frames) - 1, self._tracker.frames[-1]
        news = self._news(self._loops.add(step.motion, step.covariance))
        news.add_poses(k, frame.pose, stamps=scan.stamp_s + abs(scan.sweep_s) / 2)
        news.add_scan(k, frame.outline[:, :2], frame.origin)
        if k:
            noise = np.linalg.inv(step.covariance)
            news.add_odometry(k - 1, k, step.motion, information=noise, ids=self._factor_ids(1))
        return news

    def _news(self, closures: list[Closure]) -> Graph:
        news = Graph()
        if self._waypoints:
            rows, self._waypoints = np.array(self._waypoints), []
            news.add_waypoints(rows[:, 0].astype(int), rows[:, 1], rows[:, 2:])
        add_closures(news, closures, self._factor_ids(len(closures)).start)
        return news

    def _factor_ids(self, count: int) -> range:
        self._factor_count += count
        return range(self._factor_count - count, self._factor_count)


def map_scans(scans: Iterable[Scan], send: Callable[[Graph], object] | None = None) -> Result:
    """Match the scans, and solve with false closures rejected. `send` gets all news as it comes."""
    front_end, graph = LaserFrontEnd(), Graph()

    def take(news: Graph | None) -> None:
        if news is not None:
            graph.extend(news)
            if send:
                send(news)

    for scan in scans:
        take(front_end.add(scan))
    take(front_end.finish())
    return graphslam.optimize(graph, robust=True)
