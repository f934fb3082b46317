"""Submitting, listing, watching and removing jobs."""

from itertools import islice
from typing import Annotated

from fastapi import APIRouter, Query, Response

from app.admission import admit
from app.context import Caller, Idempotency, JobId, Wait
from app.jobs import find_job, job_after
from core.specs.base import Answer
from core.specs.results import Job, JobHead, Status
from core.specs.simulation import SimulationRequest
from worker.store.jobs import to_job

router = APIRouter(prefix="/v1/simulations", tags=["simulations"])


class JobPage(Answer):
    """One page of your jobs."""

    simulations: list[Job | JobHead]
    """Newest first."""
    next: str | None
    """The `cursor` of the next page, if there is one."""


@router.post("", status_code=202)
def submit_simulation(
    request: SimulationRequest, caller: Caller, idempotency: Idempotency, response: Response
) -> Job:
    """Checks the request and queues it. `Location` is the job's path; follow it at `/events`."""
    job_id = caller.store.jobs.submit(admit(caller, request), caller.settings.max_queue, idempotency)
    response.headers["Location"] = f"{router.prefix}/{job_id}"
    return to_job(find_job(caller, job_id))


@router.get("")
def list_simulations(
    caller: Caller,
    status: Annotated[Status | None, Query(description="Only the jobs with this status.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Jobs on a page.")] = 50,
    cursor: Annotated[
        str | None, Query(pattern=r"^[0-9]{1,12}\.[0-9]{1,20}$", description="The page before's `next`.")
    ] = None,
    brief: Annotated[bool, Query(description="Only each job's `JobHead`, which is quick to poll.")] = False,
) -> JobPage:
    """Newest first. The runs of a study are listed by their study."""
    jobs = caller.store.jobs
    found = list(islice(jobs.newest(caller.owner, float(cursor) if cursor else None, status), limit + 1))
    ids = [job_id for job_id, _ in found[:limit]]
    page = jobs.heads(ids) if brief else (to_job(fields) for fields in map(jobs.fields, ids) if fields)
    return JobPage(simulations=list(page), next=repr(found[limit - 1][1]) if len(found) > limit else None)


@router.get("/{job_id}")
async def get_simulation(job_id: JobId, caller: Caller, wait: Wait = 0) -> Job:
    """The job's status, progress and summary; with `wait`, as soon as it has ended."""
    return to_job(await job_after(caller, job_id, wait))


@router.post("/{job_id}/cancel")
def cancel_simulation(job_id: JobId, caller: Caller) -> Job:
    """Stops the job, and keeps its steps so far. A job that has ended stays as it is."""
    caller.store.jobs.cancel(find_job(caller, job_id)["id"])
    return to_job(find_job(caller, job_id))


@router.delete("/{job_id}", status_code=204)
def delete_simulation(job_id: JobId, caller: Caller) -> None:
    """Stops and removes the job, with its steps and states."""
    caller.store.jobs.delete(find_job(caller, job_id)["id"], caller.owner)
