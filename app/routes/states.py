"""A job's full-order states."""

import json
import math
from itertools import chain
from typing import Annotated

from fastapi import APIRouter, Path, Query, Response
from fastapi.responses import StreamingResponse

from app.jobs.lookup import job_with_steps
from app.web import formats
from app.web.context import Caller, Context, JobId
from core import limits
from core.arrays import Array
from core.discrete import records
from core.errors import RomsieveError
from core.models.form import Layout
from core.specs.results import Job, State
from worker.store.jobs import to_job

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])


def job_with_states(caller: Context, job_id: str) -> Job:
    job = to_job(fields := job_with_steps(caller, job_id))
    if "states_dropped" in fields:
        raise RomsieveError(
            "not_found", "The job ran out of room, and its states were dropped. Run it again."
        )
    if not job.request["store_states"]:
        raise RomsieveError(
            "not_found", 'This job keeps no states. Submit it again with "store_states": true.'
        )
    return job


def stored_state(caller: Context, job: Job, step: int) -> tuple[Array, Layout]:
    found = (
        caller.store.states.read_one(job.id, job.size, step, job.progress.step)
        if step <= job.progress.step
        else None
    )
    if found is None:
        raise RomsieveError(
            "not_found", f"The job has {job.progress.step} steps so far. Ask for one of those."
        )
    return found


@router.get(
    "/states.npy",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def download_states(job_id: JobId, caller: Caller) -> Response:
    """With `store_states`: an n x steps array of the steps so far, from step 1, for `numpy.load`."""
    job = job_with_states(caller, job_id)
    size, steps = job.size, job.progress.step
    header = formats.npy_header(size, steps)
    headers = {**formats.download("states.npy"), "Content-Length": str(len(header) + 8 * size * steps)}
    content = chain([header], caller.store.states.read_all(job_id, size, steps))
    return StreamingResponse(content, 200, headers, "application/octet-stream")


@router.get("/states/{step}", response_model=State)
def get_state(
    job_id: JobId,
    step: Annotated[int, Path(ge=1, le=limits.STEPS, description="The step's number.")],
    caller: Caller,
    points: Annotated[
        int, Query(ge=1, le=2**20, description="Thin each field evenly, to at most so many values.")
    ] = 2**16,
) -> Response:
    """With `store_states`: one step's state, split into its fields and laid out on its grid, for drawing."""
    job = job_with_states(caller, job_id)
    state, layout = stored_state(caller, job, step)
    fields = {name: state[indices] for name, indices in layout.fields.items()} or {"state": state}
    shape = layout.grid or (max(map(len, fields.values())),)
    stride = max(1, int((math.prod(shape) / points) ** (1 / len(shape))))
    while math.prod(thinned := [math.ceil(side / stride) for side in shape]) > points:
        stride += 1 + stride // 64
    outputs = len(json.loads(job_with_steps(caller, job_id)["outputs"]))
    sample = (slice(None, None, stride),) * len(shape)
    return formats.arrays_response(
        {
            "step": step,
            "time": float(caller.store.steps.read(job.id, outputs, step)[records.TIME]),
            "grid": thinned if layout.grid else None,
            "stride": stride,
            "fields": {name: v.reshape(layout.grid or -1)[sample].ravel() for name, v in fields.items()},
        }
    )
