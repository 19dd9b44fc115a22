"""Many robots stream to one server and watch their corrections.

Usage: python -m benchmarks.fleet [MAPS [SECONDS [ROBOTS]]]

Each robot circles at 10 poses a second, and from its second lap closes a loop every 20 poses.
Robots that share a map are joined at the start. Each has a connection of its own, with a stream and
a watch. Their batches are encoded beforehand, as real robots do not work on the server's cores.
"""

import asyncio
import gc
import sys
import tempfile
import time
from pathlib import Path

import grpc
import numpy as np

from graphslam import Graph
from graphslam.client import Client
from graphslam.v1.estimate_pb2 import MapUpdate
from graphslam.v1.maps_pb2 import AddBatchRequest, WatchMapRequest
from graphslam.wire.encoding import encode_small
from graphslam_services.server.child import child_server

RATE, LAP, CLOSURE_EVERY = 10, 300, 20
SIGMAS = np.array([0.01, 0.01, 0.002])
STEP = np.array([0.1, 0, 2 * np.pi / LAP])
CONNECTING_S = 5
SERVICE = "/graphslam.v1.MapService"


class Robot:
    def __init__(self, number: int, maps: int, poses: int) -> None:
        self.name, self.map, self.factor_count = f"r{number}", f"maps/m{number % maps}", 0
        self.acknowledged_at: list[float] = []
        self.corrected_at: list[float] = []
        self._requests, rng = [], np.random.default_rng(number)
        for index in range(poses):
            update, noise = Graph(), SIGMAS * rng.normal(size=(2, 3))
            update.add_odometry(index, index + 1, STEP + noise[0], sigmas=SIGMAS)
            if index >= LAP and (index + number) % CLOSURE_EVERY == 0:
                update.add_relative_pose(index - LAP, index, noise[1], sigmas=SIGMAS)
            if index == 1 and number >= maps:
                update.add_poses(2**40, robot=f"r{number - maps}", indices=0)
                update.add_relative_pose(2**40, 0, [1, 0, 0], sigmas=SIGMAS)
            self.factor_count += update.factor_count
            batch = encode_small(update, self.name)[0]
            batch.sequence = index + 1
            self._requests.append(AddBatchRequest(parent=self.map, batch=batch).SerializeToString())

    async def drive(self, address: str, start: float) -> None:
        """Times count from when a pose was due, so a sender that falls behind hides nothing."""
        self.due_at = start + np.arange(len(self._requests)) / RATE
        options = [("grpc.use_local_subchannel_pool", 1)]
        async with grpc.aio.insecure_channel(address, options) as channel:
            stream = channel.stream_stream(f"{SERVICE}/StreamBatches")()
            watch = channel.stream_stream(f"{SERVICE}/WatchMap")()
            await asyncio.gather(self._send(stream), self._listen(stream), self._watch(watch))

    async def _send(self, stream: grpc.aio.StreamStreamCall) -> None:
        for due, request in zip(self.due_at, self._requests, strict=True):
            await asyncio.sleep(due - time.monotonic())
            await stream.write(request)
        await stream.done_writing()

    async def _listen(self, stream: grpc.aio.StreamStreamCall) -> None:
        async for _ in stream:
            self.acknowledged_at.append(time.monotonic())

    async def _watch(self, watch: grpc.aio.StreamStreamCall) -> None:
        request = WatchMapRequest(name=self.map, robot=self.name).SerializeToString()
        while len(self.corrected_at) < len(self._requests):
            await watch.write(request)
            for correction in MapUpdate.FromString(await watch.read()).corrections:
                self.corrected_at += [time.monotonic()] * (
                    correction.index - len(self.corrected_at)
                )


async def drive(robots: list[Robot], address: str) -> None:
    start, gap = time.monotonic() + CONNECTING_S, 1 / RATE / len(robots)
    await asyncio.gather(*(robot.drive(address, start + k * gap) for k, robot in enumerate(robots)))


def main(maps: int = 50, seconds: int = 300, count: int = 50) -> None:
    robots = [Robot(number, maps, seconds * RATE) for number in range(count)]
    gc.freeze()
    with (
        tempfile.TemporaryDirectory() as folder,
        child_server(Path(folder)) as server,
        Client(server.address) as client,
    ):
        for number in range(maps):
            client.create_map(f"m{number}")
        asyncio.run(drive(robots, server.address))
        stored = sum(info.factor_count for info in client.list_maps())
    print(f"{count} robots in {maps} maps, {RATE} poses a second each for {seconds} s")
    print(f"Factors sent {sum(robot.factor_count for robot in robots):,}, stored {stored:,}")
    for name, field in (("Acknowledgement", "acknowledged_at"), ("Estimate lag", "corrected_at")):
        waits = np.concatenate([getattr(robot, field) - robot.due_at for robot in robots])
        median, p99, most = np.percentile(1000 * waits, [50, 99, 100])
        print(f"{name}: median {median:.1f} ms, p99 {p99:.1f} ms, longest {most:.0f} ms")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
