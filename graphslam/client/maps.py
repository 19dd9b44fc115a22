"""The blocking client: graphs and arrays in, graphs and arrays out."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from graphslam.arrays import Floats, Ids
from graphslam.client.connection import Connection, RequestError, ServiceError
from graphslam.errors import InputError
from graphslam.graph import Graph
from graphslam.result import Result, Summary
from graphslam.v1 import batch_pb2
from graphslam.v1 import maps_pb2 as pb
from graphslam.validation import as_ids
from graphslam.wire import DEFAULT_ADDRESS
from graphslam.wire.decoding import decode
from graphslam.wire.encoding import MOST_ITEMS, Timeline, item_count
from graphslam.wire.estimates import to_summary


@dataclass(frozen=True)
class MapInfo:
    name: str
    dimension: int
    revision: int
    """Grows by one with each change to the map."""
    factor_count: int
    sequences: dict[str, int]
    """Each robot's last stored batch."""
    estimate_revision: int
    """The revision that the estimate is of; 0 if there is none."""
    summary: Summary | None
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class PoseEstimates:
    revision: int
    robots: NDArray[np.str_]
    indices: Ids
    stamps: Floats
    values: Floats
    initial_values: Floats
    covariances: Floats | None


@dataclass(frozen=True, eq=False)
class LandmarkEstimates:
    revision: int
    ids: Ids
    values: Floats
    initial_values: Floats
    covariances: Floats | None


class Client:
    """A connection to `graphslam serve`. Each call waits up to `patience_s` for a server."""

    def __init__(self, address: str = DEFAULT_ADDRESS, *, patience_s: float = 60.0) -> None:
        self._connection = Connection(address, patience_s)
        self._call = self._connection.call

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def create_map(self, name: str, dimension: int = 2, *, exist_ok: bool = False) -> MapInfo:
        try:
            request = pb.CreateMapRequest(map_id=name, map=pb.Map(dimension=dimension))
            return _info(self._call("CreateMap", request))
        except RequestError as error:
            if not exist_ok or error.code != "ALREADY_EXISTS":
                raise
        return self._map_of_dimension(name, dimension)

    def get_map(self, name: str) -> MapInfo:
        return _info(self._call("GetMap", pb.GetMapRequest(name=f"maps/{name}")))

    def list_maps(self) -> list[MapInfo]:
        pages = self._connection.pages("ListMaps", pb.ListMapsRequest())
        return [_info(found) for page in pages for found in page.maps]

    def delete_map(self, name: str) -> None:
        self._call("DeleteMap", pb.DeleteMapRequest(name=f"maps/{name}"))

    def add(self, name: str, graph: Graph, *, robot: str = "robot") -> None:
        """Append a graph as the robot's next batches, and return when they are on disk.

        Its pose ids are the robot's indices, except for poses that were given a robot of their own.
        """
        sequence = self._map_of_dimension(name, graph.dimension).sequences.get(robot, 0)
        for _ in self._send(name, Timeline(graph, robot), 0, sequence, MOST_ITEMS):
            pass

    def replay(
        self,
        name: str,
        graph: Graph,
        *,
        robot: str = "robot",
        rate: float | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> int:
        """Send what the map lacks of a whole recording. Return the count of batches sent.

        The map is made if needed. `rate` is in poses a second; `progress` gets the poses sent.
        """
        if rate is not None and not 0 < rate < float("inf"):
            raise InputError(f"the rate is {rate}; it must be a number of poses a second above 0")
        timeline, start = Timeline(graph, robot), 0
        stored = self.create_map(name, graph.dimension, exist_ok=True).sequences.get(robot, 0)
        for batch in islice((b for b in self._batches(name) if b.robot == robot), stored):
            end = start + item_count(batch)
            ours = timeline.batch(start, end, batch.sequence)
            if ours.SerializeToString() != batch.SerializeToString():
                raise RequestError(
                    f"map {name!r} has other data from robot {robot!r}; use another robot or map",
                    "ALREADY_EXISTS",
                )
            start = end

        began, skipped, sent = time.monotonic(), timeline.poses_before(start), 0
        most_poses = max(1, int(rate / 20)) if rate else MOST_ITEMS
        for poses in self._send(name, timeline, start, stored, most_poses):
            sent += 1
            if progress:
                progress(poses)
            if rate:
                time.sleep(max(0, began + (poses - skipped) / rate - time.monotonic()))
        return sent

    def optimize(self, name: str, *, engine: str = "eif") -> Summary:
        """Solve the map on the server."""
        request = pb.OptimizeMapRequest(name=f"maps/{name}", engine=engine)
        return to_summary(self._call("OptimizeMap", request))

    def poses(self, name: str, *, covariances: bool = False) -> PoseEstimates:
        pages = self._estimate_pages("ListPoses", pb.ListPosesRequest, name, covariances)
        indices = _joined([page.poses.keys.indices for page in pages], np.uint64)
        owners = _joined([page.poses.keys.robots for page in pages], int)
        return PoseEstimates(
            pages[0].revision,
            np.array(list(pages[0].robots))[owners],
            indices,
            _joined([page.poses.stamps for page in pages]),
            _joined([page.poses.values for page in pages]).reshape(len(indices), -1),
            _joined([page.initial_values for page in pages]).reshape(len(indices), -1),
            _matrices(pages, len(indices)) if covariances else None,
        )

    def landmarks(self, name: str, *, covariances: bool = False) -> LandmarkEstimates:
        d = self.get_map(name).dimension
        pages = self._estimate_pages("ListLandmarks", pb.ListLandmarksRequest, name, covariances)
        return LandmarkEstimates(
            pages[0].revision,
            _joined([page.landmarks.ids for page in pages], np.uint64),
            _joined([page.landmarks.values for page in pages]).reshape(-1, d),
            _joined([page.initial_values for page in pages]).reshape(-1, d),
            _joined([p.covariances for p in pages]).reshape(-1, d, d) if covariances else None,
        )

    def joint_covariance(
        self, name: str, poses: Sequence[tuple[str, int]] = (), landmarks: ArrayLike = ()
    ) -> Floats:
        """One matrix over the given (robot, index) poses and then the given landmarks."""
        request = pb.GetJointCovarianceRequest(
            name=f"maps/{name}",
            robots=[robot for robot, _ in poses],
            poses=batch_pb2.PoseKeys(
                indices=[index for _, index in poses], robots=range(len(poses))
            ),
            landmarks=as_ids(landmarks, "landmark").ravel().tolist(),
        )
        values = np.array(self._call("GetJointCovariance", request).values)
        return values.reshape((round(len(values) ** 0.5),) * 2)

    def result(self, name: str) -> Result:
        """Download the estimate and the factors that it includes, as one offline result."""
        while True:
            poses, landmarks, info = self.poses(name), self.landmarks(name), self.get_map(name)
            if info.summary and poses.revision == landmarks.revision == info.estimate_revision:
                break
        graph = decode(info.dimension, list(islice(self._batches(name), poses.revision)))
        solved = graph.with_values(poses.values, landmarks.values)
        initial = graph.with_values(poses.initial_values, landmarks.initial_values)
        warnings = [*info.warnings]
        if newer := info.revision - poses.revision:
            warnings.append(f"{newer} batches are newer than the estimate, and left out; optimise")
        if (graph.poses.ids != graph.poses.indices).any():
            starts = np.sort(np.unique(graph.poses.robots, return_index=True)[1])[:26].tolist()
            examples = (f"{graph.describe_pose(row)} is {graph.poses.ids[row]}" for row in starts)
            warnings.append(f"robots share indices, so poses get new ids: {', '.join(examples)}")
        return Result(solved, initial, info.summary, warnings)

    def _map_of_dimension(self, name: str, dimension: int) -> MapInfo:
        info = self.get_map(name)
        if info.dimension != dimension:
            message = f"map {name!r} is {info.dimension}D, not {dimension}D; use another map"
            raise RequestError(message, "FAILED_PRECONDITION")
        return info

    def _batches(self, name: str) -> Iterator[batch_pb2.Batch]:
        for page in self._connection.pages(
            "ListBatches", pb.ListBatchesRequest(parent=f"maps/{name}")
        ):
            yield from page.batches

    def _send(
        self, name: str, timeline: Timeline, start: int, sequence: int, most_poses: int
    ) -> Iterator[int]:
        """Yield the count of poses so far, after each acknowledgement."""
        while start < len(timeline):
            end, sequence = timeline.batch_end(start, most_poses), sequence + 1
            batch = timeline.batch(start, end, sequence)
            self._call("AddBatch", pb.AddBatchRequest(parent=f"maps/{name}", batch=batch))
            start = end
            yield timeline.poses_before(end)

    def _estimate_pages(self, method: str, request: Any, name: str, covariances: bool) -> list[Any]:
        """Return pages that are all of one estimate: start again if it is replaced meanwhile."""
        while True:
            try:
                first = request(parent=f"maps/{name}", with_covariances=covariances)
                return list(self._connection.pages(method, first))
            except ServiceError as error:
                if error.code != "ABORTED":
                    raise


def _info(message: pb.Map) -> MapInfo:
    return MapInfo(
        name=message.name.removeprefix("maps/"),
        dimension=message.dimension,
        revision=message.revision,
        factor_count=message.factor_count,
        sequences=dict(message.sequences),
        estimate_revision=message.estimate.revision,
        summary=to_summary(message.estimate) if message.HasField("estimate") else None,
        warnings=list(message.estimate.warnings),
    )


def _joined(fields: Sequence[Any], dtype: Any = float) -> Any:
    return np.concatenate([np.array(field, dtype) for field in fields])


def _matrices(pages: Sequence[Any], count: int) -> Floats:
    values = _joined([page.covariances for page in pages])
    size = round((len(values) / count) ** 0.5)
    return values.reshape(count, size, size)
