"""A job's steps: polled, streamed or downloaded."""

import json
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing
from itertools import chain
from typing import Annotated

from fastapi import APIRouter, Header, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from redis.exceptions import RedisError
from starlette.concurrency import run_in_threadpool

from app import formats
from app.context import Caller, Context
from app.routes.simulations import find_job
from core import limits
from core.errors import RomsieveError
from core.specs.results import ENDED, Step
from core.stepping import records
from worker.store.jobs import Fields, to_job

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["steps"])
After = Annotated[int, Query(ge=0, le=2**53, description="Start after this step.")]
_VALUES_AT_ONCE = 50_000
_MOST_VALUES = 5_000_000


class StepPage(BaseModel):
    steps: list[Step]


def _download(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def _steps_within(values: int, outputs: list[str]) -> int:
    return max(1, values // (records.OUTPUTS + len(outputs)))


@router.get("/steps", response_model=StepPage)
def get_steps(
    job_id: str,
    caller: Caller,
    after: After = 0,
    limit: Annotated[int, Query(ge=1, le=limits.STEPS)] = 10_000,
) -> Response:
    """A page may hold fewer than `limit` steps. Ask again, after its last one, until a page is empty."""
    outputs = json.loads(find_job(caller, job_id)["outputs"])
    rows = caller.store.steps.read(
        job_id, len(outputs), after, min(limit, _steps_within(_MOST_VALUES, outputs))
    )
    return Response(
        formats.dumps({"steps": formats.step_objects(rows, outputs)}), media_type="application/json"
    )


@router.get(
    "/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}}
)
async def stream_events(
    job_id: str,
    caller: Caller,
    after: After = 0,
    last_event_id: Annotated[int | None, Header(ge=0, le=2**53)] = None,
) -> Response:
    """`status` and `end` carry the job, and `step` one step, with its number as the event's id."""
    await run_in_threadpool(find_job, caller, job_id)
    events = _events(caller, job_id, after if last_event_id is None else last_event_id)
    return StreamingResponse(
        events, 200, {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}, "text/event-stream"
    )


async def _events(caller: Context, job_id: str, after: int) -> AsyncIterator[bytes]:
    told: tuple[str | None, ...] = ()

    def news() -> tuple[bytes, Fields | None]:
        """The job is read before its steps, so one that has ended has no steps still to come."""
        nonlocal after, told
        fields, text = caller.store.jobs.fields(job_id), b""
        if fields is None:
            return text, None
        outputs, status = (
            json.loads(fields["outputs"]),
            tuple(map(fields.get, ("status", "phase", "warnings"))),
        )
        if status != told and not (told and fields["status"] in ENDED):
            text = formats.event("status", to_job(fields))
        if int(fields["step"]) > after:
            rows = caller.store.steps.read(
                job_id, len(outputs), after, _steps_within(_VALUES_AT_ONCE, outputs)
            )
            if not len(rows):
                return text, None
            text, after = text + formats.step_events(rows, outputs), after + len(rows)
        told = status
        return text, fields

    async with aclosing(caller.changes.of(job_id)) as changes:
        async for _ in changes:
            while True:
                try:
                    text, fields = await run_in_threadpool(news)
                except RedisError:
                    yield b": waiting for the store\n\n"
                    break
                if fields is None:  # deleted
                    yield formats.event("end", {"id": job_id, "status": "cancelled"})
                    return
                caught_up = after >= int(fields["step"])
                if caught_up and fields["status"] in ENDED:
                    yield text + formats.event("end", to_job(fields))
                    return
                yield text or b": waiting\n\n"
                if caught_up:
                    break


@router.get("/steps.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
def download_steps(job_id: str, caller: Caller) -> Response:
    outputs = json.loads(find_job(caller, job_id)["outputs"])

    def lines() -> Iterator[bytes]:
        yield formats.csv_lines([[*records.COLUMNS, *outputs]])
        after, count = 0, _steps_within(_VALUES_AT_ONCE, outputs)
        while len(rows := caller.store.steps.read(job_id, len(outputs), after, count)):
            yield formats.step_csv(rows)
            after += len(rows)

    return StreamingResponse(lines(), 200, _download("steps.csv"), "text/csv")


@router.get(
    "/states.npy",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def download_states(job_id: str, caller: Caller) -> Response:
    """An n x steps array of the steps so far, from step 1."""
    fields = find_job(caller, job_id)
    if not json.loads(fields["request"])["store_states"]:
        raise RomsieveError(
            "not_found", 'This job keeps no states. Submit it again with "store_states": true.'
        )
    size, steps = int(fields["size"]), int(fields["step"])
    header = formats.npy_header(size, steps)
    headers = {**_download("states.npy"), "Content-Length": str(len(header) + 8 * size * steps)}
    content = chain([header], caller.store.steps.read_states(job_id, size, steps))
    return StreamingResponse(content, 200, headers, "application/octet-stream")
