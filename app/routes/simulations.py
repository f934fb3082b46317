"""Submitting, listing, watching and removing jobs."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated

from fastapi import APIRouter, Query, Response
from starlette.concurrency import run_in_threadpool

from app.jobs.admission import admit
from app.jobs.lookup import find_job, job_after, job_text
from app.web.bodies import LargeBodyRoute
from app.web.context import Brief, Caller, Idempotency, JobId, Wait
from app.web.formats import dumps, json_response
from core.specs.base import Answer
from core.specs.results import Job, JobHead, Status
from core.specs.simulation import SimulationRequest

router = APIRouter(prefix="/v1/simulations", tags=["simulations"], route_class=LargeBodyRoute)


class JobPage(Answer):
    """One page of your jobs."""

    simulations: list[Job | JobHead]
    """Newest first."""
    next: str | None
    """The `cursor` of the next page, if there is one."""


@router.post("", status_code=202, response_model=Job)
def submit_simulation(
    request: SimulationRequest, caller: Caller, idempotency: Idempotency, brief: Brief = False
) -> Response:
    """Checks the request and queues it. `Location` is the job's path; follow it at `/events`."""
    job_id = caller.store.submissions.job(admit(caller, request), idempotency)
    return json_response(job_text(caller, find_job(caller, job_id), brief), f"{router.prefix}/{job_id}")


@router.get("", response_model=JobPage)
def list_simulations(
    caller: Caller,
    status: Annotated[Status | None, Query(description="Only the jobs with this status.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Jobs on a page.")] = 50,
    cursor: Annotated[
        str | None, Query(pattern=r"^[0-9]{1,12}\.[0-9]{1,20}$", description="The page before's `next`.")
    ] = None,
    brief: Annotated[bool, Query(description="Only each job's `JobHead`, which is quick to poll.")] = False,
) -> JobPage | Response:
    """Newest first. The runs of a study are listed by their study."""
    jobs = caller.store.jobs
    found = list(islice(jobs.newest(caller.owner, float(cursor) if cursor else None, status), limit + 1))
    ids = [job_id for job_id, _ in found[:limit]]
    following = repr(found[limit - 1][1]) if len(found) > limit else None

    def page() -> Iterator[bytes]:
        yield b'{"simulations":['
        for position, fields in enumerate(filter(None, map(jobs.fields, ids))):
            yield b"," * bool(position)
            yield from job_text(caller, fields, brief=False)
        yield b'],"next":%s}' % dumps(following)

    return JobPage(simulations=list(jobs.heads(ids)), next=following) if brief else json_response(page())


@router.get("/{job_id}", response_model=Job)
async def get_simulation(job_id: JobId, caller: Caller, wait: Wait = 0, brief: Brief = False) -> Response:
    """The job's status, progress and summary; with `wait`, as soon as it has ended."""
    fields = await job_after(caller, job_id, wait)
    return await run_in_threadpool(lambda: json_response(job_text(caller, fields, brief)))


@router.post("/{job_id}/cancel", response_model=Job)
def cancel_simulation(job_id: JobId, caller: Caller, brief: Brief = False) -> Response:
    """Stops the job, and keeps its steps so far. A job that has ended stays as it is."""
    caller.store.jobs.cancel(find_job(caller, job_id)["id"])
    return json_response(job_text(caller, find_job(caller, job_id), brief))


@router.delete("/{job_id}", status_code=204)
def delete_simulation(job_id: JobId, caller: Caller) -> None:
    """Stops and removes the job, with its steps and states."""
    caller.store.jobs.delete(caller.owner, find_job(caller, job_id)["id"])
