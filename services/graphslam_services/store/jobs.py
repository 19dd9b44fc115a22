"""The table of jobs."""

from graphslam.v1.jobs_pb2 import STATE_QUEUED, STATE_RUNNING, Job
from graphslam_services.refusals import Refusal
from graphslam_services.store.reader import Reader

OPEN = (STATE_QUEUED, STATE_RUNNING)


def add(store: Reader, job: Job, request_id: str, most_open: int) -> Job | None:
    """Return the job that the request made, now or before; None if too many are open."""
    query = "SELECT message FROM jobs WHERE request_id = ? AND request_id != ''"
    if earlier := store.execute(query, (request_id,)).fetchone():
        return Job.FromString(earlier[0])
    if store.execute("SELECT count(*) FROM jobs WHERE open").fetchone()[0] >= most_open:
        return None
    query = "INSERT INTO jobs (request_id, open, message) VALUES (?, 1, x'')"
    job.id, job.state = store.execute(query, (request_id,)).lastrowid or 0, STATE_QUEUED
    return update(store, job)


def update(store: Reader, job: Job) -> Job:
    """A job that has ended stays as it is. Return it as it is stored."""
    query = "UPDATE jobs SET open = ?, message = ? WHERE id = ? AND open"
    store.execute(query, (job.state in OPEN, job.SerializeToString(), job.id))
    return get(store, job.id)


def get(store: Reader, job_id: int) -> Job:
    query = "SELECT message FROM jobs WHERE id = ?"
    if found := store.execute(query, (min(job_id, 2**63 - 1),)).fetchone():
        return Job.FromString(found[0])
    raise no_such_job(job_id)


def ids_after(store: Reader, job_id: int, *, open_only: bool = False) -> list[int]:
    query = "SELECT id FROM jobs WHERE id > ? AND open >= ? ORDER BY id"
    return [found for (found,) in store.execute(query, (job_id, open_only))]


def no_such_job(job_id: int) -> Refusal:
    return Refusal(
        "NOT_FOUND", "NO_SUCH_JOB", f"there is no job {job_id}; list the jobs for their ids"
    )
