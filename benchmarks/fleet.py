"""Many robots stream to one server and watch their corrections, all on this machine.

Usage: python -m benchmarks.fleet [MAPS [SECONDS [ROBOTS]]]

Each robot circles at 10 poses a second, and from its second lap closes a loop every 20 poses. Robots
that share a map are joined at the start. Their graphs are built and encoded as they go, by the
public client, in one process.
"""

import sys
import tempfile
import time
from bisect import bisect_left
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from graphslam import Graph, geometry
from graphslam.client import Client, RobotStream
from graphslam_services.server.child import child_server

RATE, LAP, CLOSURE_EVERY = 10, 300, 20
SIGMAS = np.array([0.01, 0.01, 0.002])
STEP = np.array([0.1, 0, 2 * np.pi / LAP])


class Robot:
    def __init__(self, stream: RobotStream, seed: int, neighbour: str | None) -> None:
        self.stream, self._neighbour, self._rng = stream, neighbour, np.random.default_rng(seed)
        self.sent_at: list[float] = []
        self.acknowledged: list[float] = []
        self.corrections: list[tuple[int, float]] = [(0, 0.0)]
        self.factor_count = 0

    def drive(self) -> None:
        index, news = len(self.sent_at), Graph()
        news.add_odometry(index, index + 1, self._noisy(STEP), sigmas=SIGMAS)
        if index >= LAP and index % CLOSURE_EVERY == 0:
            news.add_relative_pose(index - LAP, index, self._noisy(np.zeros(3)), sigmas=SIGMAS)
        if index == 1 and self._neighbour:
            news.add_poses(2**40, robot=self._neighbour, indices=0)
            news.add_relative_pose(2**40, 0, [1, 0, 0], sigmas=SIGMAS)
        self.factor_count += news.factor_count
        self.sent_at.append(time.monotonic())
        self.stream.send(news).add_done_callback(
            lambda _: self.acknowledged.append(time.monotonic())
        )

    def look(self) -> None:
        if (correction := self.stream.correction) and correction.index > self.corrections[-1][0]:
            self.corrections.append((correction.index, time.monotonic()))

    def lags(self) -> list[float]:
        """From sending each pose until the robot's loop sees a correction that includes it."""
        return [
            self.corrections[bisect_left(self.corrections, (index, 0))][1] - sent
            for index, sent in enumerate(self.sent_at, 1)
        ]

    def _noisy(self, motion: np.ndarray) -> np.ndarray:
        return geometry.compose(motion, SIGMAS * self._rng.normal(size=3))


def main(maps: int = 50, seconds: int = 300, count: int = 50) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(child_server(folder))
        robots = []
        for k in range(count):
            client = stack.enter_context(Client(server.address))
            stream = stack.enter_context(client.stream(f"m{k % maps}", robot=f"r{k}"))
            robots.append(Robot(stream, k, f"r{k - maps}" if k >= maps else None))
        time.sleep(3)
        began = time.monotonic()
        for turn in range(seconds * RATE * count):
            time.sleep(max(0, began + turn / RATE / count - time.monotonic()))
            robots[turn % count].drive()
            robots[(turn + count // 2) % count].look()
            robots[turn % count].look()
        took = time.monotonic() - began
        while any(robot.corrections[-1][0] < len(robot.sent_at) for robot in robots):
            time.sleep(0.02)
            for robot in robots:
                robot.look()
        stored = sum(info.factor_count for info in client.list_maps())
    waits = np.concatenate([np.subtract(r.acknowledged, r.sent_at) for r in robots]) * 1000
    lags = np.concatenate([robot.lags() for robot in robots]) * 1000
    print(f"{count} robots in {maps} maps, {len(waits) / took:.0f} poses a second for {took:.0f} s")
    print(f"Factors sent {sum(robot.factor_count for robot in robots):,}, stored {stored:,}")
    for name, times in (("Acknowledgement", waits), ("Estimate lag", lags)):
        median, p99, most = np.percentile(times, [50, 99, 100])
        print(f"{name}: median {median:.1f} ms, p99 {p99:.1f} ms, longest {most:.0f} ms")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
