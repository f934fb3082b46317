"""A job's steps: polled, streamed or downloaded."""

import json
from collections.abc import Iterator
from itertools import compress
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Header, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.jobs.events import EventStream
from app.jobs.lookup import controlled_inputs, find_job, job_with_steps, page_length, step_pages
from app.web import formats
from app.web.context import Brief, Caller, JobId
from core import limits
from core.discrete import records
from core.specs.base import Answer
from core.specs.results import ENDED, Step

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
After = Annotated[int, Query(ge=0, le=2**53, description="Start after this step.")]
_MOST_VALUES, _MOST_HELD_VALUES = 5_000_000, 250_000  # on a page that is streamed, and on one that is not


class StepPage(Answer):
    """Consecutive steps of a job."""

    steps: list[Step]
    """In order, without gaps."""


@router.get("/steps", response_model=StepPage, responses={200: {"content": {"application/octet-stream": {}}}})
def get_steps(
    job_id: JobId,
    caller: Caller,
    after: After = 0,
    limit: Annotated[int, Query(ge=1, le=limits.STEPS, description="At most so many steps.")] = 10_000,
    arrays: Annotated[
        bool,
        Query(
            description="Answer with an NPZ file, which is far quicker to read: `records` (step, time, "
            "dimension, residual, tolerance), `checked`, `names`, `outputs`, and any `full_outputs`, "
            "`errors`, and controlled `inputs` with their `input_names`."
        ),
    ] = False,
) -> Response:
    """A page may hold fewer than `limit` steps. Ask again, after its last one, until a page is empty."""
    job = job_with_steps(caller, job_id)
    outputs, controlled = json.loads(job["outputs"]), controlled_inputs(job)
    most = _MOST_HELD_VALUES if arrays else _MOST_VALUES
    last = min(int(job["step"]), after + min(limit, page_length(outputs, most)))
    pages = caller.store.steps.pages(job_id, len(outputs), page_length(outputs), last, after)
    if arrays:
        return Response(
            formats.step_arrays(pages, outputs, controlled), media_type="application/octet-stream"
        )

    def pieces() -> Iterator[bytes]:
        yield b'{"steps":['
        for position, page in enumerate(pages):
            yield b"," * bool(position) + formats.dumps(formats.step_objects(page, outputs, controlled))[1:-1]
        yield b"]}"

    return formats.json_response(pieces())


@router.get(
    "/events",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/event-stream": {}}},
        204: {"description": "With `Last-Event-ID`: the job has ended, and no step is left to send."},
    },
)
async def stream_events(
    job_id: JobId,
    caller: Caller,
    after: After = 0,
    last_event_id: Annotated[
        int | None, Header(ge=0, le=2**53, description="Resume after this step; it overrides `after`.")
    ] = None,
    brief: Brief = False,
) -> Response:
    """Server-Sent Events. `status` and `end` carry the job; `step` one step, with its number as the id."""
    job = await run_in_threadpool(find_job, caller, job_id)
    steps = 0 if "analysis" in job else int(job["step"])
    if last_event_id is not None and job["status"] in ENDED and last_event_id >= steps:
        return Response(status_code=204)  # which alone stops a browser from reconnecting
    stream = EventStream(caller, job, after if last_event_id is None else last_event_id, brief)
    return StreamingResponse(
        stream.texts(), 200, {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}, "text/event-stream"
    )


@router.get("/steps.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
def download_steps(
    job_id: JobId,
    caller: Caller,
    full_outputs: Annotated[
        bool, Query(description="With `compare`: add the full model's outputs, as columns `NAME (full)`.")
    ] = False,
    errors: Annotated[
        bool, Query(description="Under an output tolerance: add the estimated errors, as `NAME (error)`.")
    ] = False,
    checked: Annotated[
        bool, Query(description="Add a last column `checked`: 1 where the residual is the true one, else 0.")
    ] = False,
) -> Response:
    """The steps so far: step, time, dimension, residual, tolerance, each output and each controlled input."""
    job = job_with_steps(caller, job_id)
    outputs, request = json.loads(job["outputs"]), json.loads(job["request"])
    added = full_outputs and request["compare"], errors and bool(request["tolerance"].get("output"))

    def lines() -> Iterator[bytes]:
        yield formats.csv_lines([formats.step_columns(outputs, *added, checked, controlled_inputs(job))])
        for rows, details, inputs in step_pages(caller, job):
            optional = (*records.by_output(details), details[:, records.CHECKED])
            yield formats.step_csv(
                np.column_stack([rows, inputs, *compress(optional, (*added, checked))]), checked
            )

    return StreamingResponse(lines(), 200, formats.download("steps.csv"), "text/csv")
