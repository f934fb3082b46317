"""A job's sensitivities, and its fit beside the measurements."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from starlette.concurrency import run_in_threadpool

from app.jobs.lookup import job_after, stored_part
from app.web import formats
from app.web.context import Caller, JobId, Wait
from app.web.npz import npz_response
from core.errors import RomsieveError, suggest
from core.specs.base import Answer

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
_MOST_OUTPUTS, _MOST_POINTS = 24, 4000  # for drawing: more than a screen can tell apart


class SensitivityCurves(Answer):
    """The outputs' derivatives by one parameter, for drawing."""

    parameter: str
    """That parameter's name."""
    time: list[float]
    """The steps' times, evenly thinned to at most 4,000."""
    outputs: dict[str, list[float]]
    """For each of the first 24 outputs, its derivative at those times."""


class Comparison(Answer):
    """One output's measurements, and the fitted run at their times."""

    time: list[float]
    """The measurements' times."""
    measured: list[float]
    """Their values."""
    fitted: list[float]
    """The run's, on a straight line between its steps."""


class FitCurves(Answer):
    """A fitted run beside its measurements."""

    outputs: dict[str, Comparison]
    """For each measured output."""


@router.get("/sensitivities.npz", **formats.FILE)
async def download_sensitivities(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """For `numpy.load`: `time`, the outputs' `names`, `parameters`, `sensitivities` (steps x outputs x
    parameters), and `estimated_errors` (outputs x parameters, as shares of each one's largest value)."""
    arrays = await run_in_threadpool(
        stored_part, caller, await job_after(caller, job_id, wait), "sensitivities"
    )
    return await run_in_threadpool(npz_response, arrays, "sensitivities.npz")


@router.get("/sensitivities", response_model=SensitivityCurves)
async def get_sensitivities(
    job_id: JobId,
    caller: Caller,
    parameter: Annotated[str | None, Query(description="A parameter's name; by default the first.")] = None,
    wait: Wait = 0,
) -> Response:
    """The outputs' derivatives by one parameter."""
    fields = await job_after(caller, job_id, wait)

    def text() -> bytes:
        arrays = stored_part(caller, fields, "sensitivities")
        names = arrays["parameters"].tolist()
        if (name := names[0] if parameter is None else parameter) not in names:
            raise RomsieveError(
                "not_found", f"The job has no sensitivity to {name[:60]!r}. {suggest(name, names)}"
            )
        some = slice(None, None, -(-len(arrays["time"]) // _MOST_POINTS))
        values = arrays["sensitivities"][some, :_MOST_OUTPUTS, names.index(name)].T.tolist()
        outputs = dict(zip(arrays["names"].tolist(), values, strict=False))
        return formats.dumps({"parameter": name, "time": arrays["time"][some].tolist(), "outputs": outputs})

    return Response(await run_in_threadpool(text), media_type="application/json")


@router.get("/fit", response_model=FitCurves)
async def get_fit(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """Each measurement beside the fitted run. The parameters are in the job's `summary.fit`."""
    fields = await job_after(caller, job_id, wait)

    def answer() -> Response:
        tables = stored_part(caller, fields, "fit").items()
        outputs = {name: dict(zip(Comparison.model_fields, table, strict=True)) for name, table in tables}
        return formats.arrays_response({"outputs": outputs})

    return await run_in_threadpool(answer)
