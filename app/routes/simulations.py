"""Submitting, listing, watching and removing jobs."""

from contextlib import aclosing
from itertools import islice
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from app.admission import admit
from app.context import Caller, Context, Idempotency, Wait
from app.problems import not_found
from core.specs.results import ENDED, Job, Status
from core.specs.simulation import SimulationRequest
from worker.store.jobs import Fields, to_job

router = APIRouter(prefix="/v1/simulations", tags=["simulations"])


class JobPage(BaseModel):
    simulations: list[Job]
    next: str | None = Field(description="The `cursor` of the next page.")


def find_job(caller: Context, job_id: str) -> Fields:
    fields = caller.store.jobs.fields(job_id, caller.owner)
    if fields is None:
        raise not_found("simulation", job_id)
    return fields


@router.post("", status_code=202)
def submit_simulation(
    request: SimulationRequest, caller: Caller, idempotency: Idempotency, response: Response
) -> Job:
    job_id = caller.store.jobs.submit(admit(caller, request), caller.settings.max_queue, idempotency)
    response.headers["Location"] = f"{router.prefix}/{job_id}"
    return to_job(find_job(caller, job_id))


@router.get("")
def list_simulations(
    caller: Caller,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,12}\.[0-9]{1,20}$")] = None,
) -> JobPage:
    """Newest first. The runs of a study are listed by their study."""
    jobs = caller.store.jobs
    found = list(islice(jobs.newest(caller.owner, float(cursor) if cursor else None, status), limit + 1))
    page = [to_job(fields) for job_id, _ in found[:limit] if (fields := jobs.fields(job_id))]
    return JobPage(simulations=page, next=repr(found[limit - 1][1]) if len(found) > limit else None)


@router.get("/{job_id}")
async def get_simulation(job_id: str, caller: Caller, wait: Wait = 0) -> Job:
    async with aclosing(caller.changes.of(job_id, wait)) as news:
        async for _ in news:
            fields = await run_in_threadpool(find_job, caller, job_id)
            if fields["status"] in ENDED:
                break
    return to_job(fields)


@router.post("/{job_id}/cancel")
def cancel_simulation(job_id: str, caller: Caller) -> Job:
    """The steps so far are kept. A job that has ended stays as it is."""
    caller.store.jobs.cancel(find_job(caller, job_id)["id"])
    return to_job(find_job(caller, job_id))


@router.delete("/{job_id}", status_code=204)
def delete_simulation(job_id: str, caller: Caller) -> None:
    caller.store.jobs.delete(find_job(caller, job_id)["id"], caller.owner)
