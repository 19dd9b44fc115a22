"""The client's calls on jobs."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from graphslam.client.connection import Connection, ServiceError, new_request_id
from graphslam.factors.graph import Graph
from graphslam.model.errors import GraphError
from graphslam.v1 import jobs_pb2 as pb
from graphslam.wire.timeline import Timeline


@dataclass(frozen=True)
class Job:
    id: int
    kind: Literal["optimize", "merge"]
    map: str
    state: str
    """queued, running, done, failed or cancelled."""
    message: str
    progress: float
    report: dict[str, Any]


class JobCalls:
    _connection: Connection

    def submit_optimize(self, name: str, *, engine: str = "eif") -> Job:
        return self._submit(pb.Job(map=f"maps/{name}", optimize=pb.OptimizeJob(engine=engine)))

    def submit_merge(
        self,
        name: str,
        sources: Sequence[str],
        *,
        links: Graph | None = None,
        shared_landmarks: bool = False,
        transforms: Mapping[int, ArrayLike] | None = None,
    ) -> Job:
        """Make a new map, as `graphslam.merge` would. The robots of `links` are MAP/ROBOT."""
        merge = pb.MergeJob(
            sources=[f"maps/{s}" for s in sources], shared_landmarks=shared_landmarks
        )
        for place, pose in (transforms or {}).items():
            merge.transforms.add(source=place, first_from_source=np.asarray(pose, float).tolist())
        if links:
            if (links.poses.robots < 0).any():
                raise GraphError(
                    'name each pose of the links: add_poses(…, robot="MAP/ROBOT", indices=…)'
                )
            timeline = Timeline(links, links.robots[0])
            merge.links.CopyFrom(timeline.batch(0, len(timeline)))
        return self._submit(pb.Job(map=f"maps/{name}", merge=merge))

    def get_job(self, job_id: int) -> Job:
        return _job(self._connection.call("GetJob", pb.JobRequest(id=job_id)))

    def wait_for_job(self, job_id: int, progress: Callable[[Job], None] | None = None) -> Job:
        """Return the job when it is done, and raise if it fails or is cancelled."""

        def follow() -> Job:
            with self._connection.open("WatchJob", pb.JobRequest(id=job_id)) as states:
                for job in map(_job, states):
                    if progress:
                        progress(job)
            return job

        job = self._connection.persist(follow)
        if job.state != "done":
            raise ServiceError(f"job {job_id} {job.state}: {job.message}".rstrip(": "), "ABORTED")
        return job

    def cancel_job(self, job_id: int) -> Job:
        return _job(self._connection.call("CancelJob", pb.JobRequest(id=job_id)))

    def list_jobs(self) -> list[Job]:
        pages = self._connection.pages("ListJobs", pb.ListJobsRequest())
        return [_job(job) for page in pages for job in page.jobs]

    def _submit(self, job: pb.Job) -> Job:
        request = pb.SubmitJobRequest(job=job, request_id=new_request_id())
        return _job(self._connection.call("SubmitJob", request))


def _job(message: pb.Job) -> Job:
    return Job(
        message.id,
        "merge" if message.HasField("merge") else "optimize",
        message.map.removeprefix("maps/"),
        pb.State.Name(message.state).removeprefix("STATE_").lower(),
        message.message,
        message.progress,
        json.loads(message.report or "{}"),
    )
