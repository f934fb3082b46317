"""What a study's runs computed."""

import json
import tempfile
from contextlib import ExitStack
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.jobs.sweeps import Sweep
from app.routes.studies import study_after
from app.web import formats
from app.web.context import Caller, Context, StudyId, Wait
from app.web.problems import not_found
from core.specs.curves import Curves

router = APIRouter(prefix="/v1/studies/{study_id}", tags=["studies"])
Output = Annotated[str | None, Query(description="An output's name; by default the first.")]


def _sweep(caller: Context, study_id: str) -> Sweep:
    if not (fields := caller.store.studies.fields(study_id, caller.owner)):
        raise not_found("study", study_id)
    return Sweep(caller, json.loads(fields["jobs"]))


@router.get(
    "/outputs.npz",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
async def download_outputs(study_id: StudyId, caller: Caller, wait: Wait = 0) -> Response:
    """For `numpy.load`: `time`, `names`, and `outputs` (runs x steps x outputs; NaN where a run has none)."""
    if wait:
        await study_after(caller, study_id, wait)

    def write() -> Response:
        with ExitStack() as stack:
            _sweep(caller, study_id).write_npz(stream := stack.enter_context(tempfile.TemporaryFile()))
            stack.pop_all()  # the response closes it
        return formats.file_response(stream, "outputs.npz")

    return await run_in_threadpool(write)


@router.get("/curves")
def get_curves(
    study_id: StudyId,
    caller: Caller,
    output: Output = None,
    points: Annotated[int, Query(ge=4, le=2000, description="Thin each run to about so many steps.")] = 1000,
) -> Curves:
    """One output of the runs so far, and their envelope. Thinning keeps the peaks."""
    return _sweep(caller, study_id).curves(output, points)
