"""A job's frequency response."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.jobs.lookup import result_after
from app.web import formats
from app.web.context import Caller, JobId, Wait
from app.web.npz import npz_response
from core.analyses.frequency.phase import unwrapped_degrees
from core.arrays import Array
from core.errors import RomsieveError, suggest
from core.specs.base import Answer

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
_MOST_OUTPUTS = 24  # in a Bode plot's data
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
    return await run_in_threadpool(npz_response, arrays, "response.npz")


@router.get("/response.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
async def download_response_table(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """A row for each frequency. Each pair `OUTPUT / INPUT` has four columns: the real and the imaginary part,
    the magnitude, and the phase in degrees."""
    arrays = await result_after(caller, job_id, "response", wait)
    return await run_in_threadpool(
        formats.response, _table(arrays), 200, formats.download("response.csv"), "text/csv"
    )


def _table(arrays: Mapping[str, Array]) -> Iterator[bytes]:
    """In small pieces, however many pairs there are and however long their names."""
    frequency, values = arrays["frequency"], arrays["response"].reshape(len(arrays["frequency"]), -1)
    pairs = (f"{output} / {name}" for output in arrays["outputs"] for name in arrays["inputs"])
    titles = ([f"{pair} ({part})" for part in _PARTS] for pair in pairs)
    yield from formats.long_csv_line(chain([["frequency"]], titles))
    pairs_at_once = formats.VALUES_AT_ONCE // len(_PARTS)
    if count := pairs_at_once // values.shape[1]:
        for rows in (slice(start, start + count) for start in range(0, len(values), count)):
            yield formats.csv_lines(np.column_stack([frequency[rows], _parts(values[rows])]).tolist())
        return
    for at, row in zip(frequency.tolist(), values, strict=True):
        groups = np.split(row, range(pairs_at_once, len(row), pairs_at_once))
        yield from formats.long_csv_line(chain([[at]], (_parts(group).tolist() for group in groups)))


def _parts(values: Array) -> Array:
    """The four columns of each value, side by side."""
    parts = np.stack([values.real, values.imag, np.abs(values), np.angle(values, deg=True)], axis=-1)
    return parts.reshape(*values.shape[:-1], -1)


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

    def answer() -> Response:
        column, order = 0 if input is None else inputs.index(input), arrays["frequency"].argsort()
        values = arrays["response"][order, :_MOST_OUTPUTS, column]
        names = {"input": inputs[column], "inputs": inputs, "outputs": arrays["outputs"][:_MOST_OUTPUTS]}
        curves = {"magnitude": np.abs(values).T, "phase": unwrapped_degrees(values).T}
        return formats.arrays_response({**names, "frequency": arrays["frequency"][order], **curves})

    return await run_in_threadpool(answer)
