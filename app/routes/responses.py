"""A job's frequency response."""

import io
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.jobs.lookup import result_after
from app.web import formats
from app.web.context import Caller, JobId, Wait
from core.analyses.frequency.phase import unwrapped_degrees
from core.errors import RomsieveError, suggest
from core.specs.base import Answer

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
_MOST_OUTPUTS = 24  # in a Bode plot's data
_VALUES_AT_ONCE = 20_000  # turned into text together, which bounds a download's memory
_PARTS = ("real", "imaginary", "magnitude", "phase")


class Bode(Answer):
    """The response to one input, by rising frequency, for drawing."""

    input: str
    """That input's name."""
    inputs: list[str]
    """The names of all inputs."""
    outputs: list[str]
    """The names of the outputs that follow, which are the first 24."""
    frequency: list[float]
    """In Hz."""
    magnitude: list[list[float]]
    """For each output, its amplitude at each frequency, for an input of amplitude 1."""
    phase: list[list[float]]
    """For each output, its phase at each frequency, in degrees and without jumps of 360."""


@router.get("/response.npz", **formats.FILE)
async def download_response(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """For `numpy.load`: `frequency` (Hz), `response` (frequencies x outputs x inputs, complex), the names in
    `outputs` and `inputs`, and `estimated_errors` (outputs x inputs, as shares of each pair's peak)."""
    arrays = await result_after(caller, job_id, "response", wait)
    await run_in_threadpool(np.savez, file := io.BytesIO(), allow_pickle=False, **arrays)
    return formats.file_response(file, "response.npz")


@router.get("/response.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
async def download_response_table(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """A row for each frequency. Each pair `OUTPUT / INPUT` has four columns: the real and the imaginary part,
    the magnitude, and the phase in degrees."""
    arrays = await result_after(caller, job_id, "response", wait)
    frequency, values = arrays["frequency"], arrays["response"].reshape(len(arrays["frequency"]), -1)

    def lines() -> Iterator[bytes]:
        pairs = (f"{output} / {name}" for output in arrays["outputs"] for name in arrays["inputs"])
        yield formats.csv_lines([["frequency", *(f"{pair} ({part})" for pair in pairs for part in _PARTS)]])
        count = max(1, _VALUES_AT_ONCE // values.shape[1])
        for rows in (slice(start, start + count) for start in range(0, len(values), count)):
            some = values[rows]
            parts = np.dstack([some.real, some.imag, np.abs(some), np.angle(some, deg=True)])
            yield formats.csv_lines(np.column_stack([frequency[rows], parts.reshape(len(some), -1)]).tolist())

    return StreamingResponse(lines(), 200, formats.download("response.csv"), "text/csv")


@router.get("/response", response_model=Bode)
async def get_response(
    job_id: JobId,
    caller: Caller,
    input: Annotated[str | None, Query(description="An input's name; by default the first.")] = None,
    wait: Wait = 0,
) -> Response:
    """The magnitude and the phase of the response to one input."""
    arrays = await result_after(caller, job_id, "response", wait)
    inputs = arrays["inputs"].tolist()
    if input is not None and input not in inputs:
        raise RomsieveError("not_found", f"The model has no input {input[:60]!r}. {suggest(input, inputs)}")

    def text() -> bytes:
        column, order = 0 if input is None else inputs.index(input), arrays["frequency"].argsort()
        values = arrays["response"][order, :_MOST_OUTPUTS, column]
        bode = Bode.model_construct(
            input=inputs[column],
            inputs=inputs,
            outputs=arrays["outputs"][:_MOST_OUTPUTS].tolist(),
            frequency=arrays["frequency"][order].tolist(),
            magnitude=np.abs(values).T.tolist(),
            phase=unwrapped_degrees(values).T.tolist(),
        )
        return formats.dumps(bode)

    return Response(await run_in_threadpool(text), media_type="application/json")
