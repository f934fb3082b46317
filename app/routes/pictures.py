"""Plots, for those who have only a terminal."""

import json
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Query, Response
from starlette.concurrency import run_in_threadpool

from app.jobs.admission import find_model
from app.jobs.lookup import controlled_inputs, job_after, step_pages, stored_part, stored_result
from app.jobs.sweeps import Sweep
from app.routes.studies import study_after
from app.routes.sweeps import Output
from app.web.context import Caller, Context, JobId, StudyId, Wait
from core.errors import RomsieveError
from worker.store.jobs import to_job

router = APIRouter(prefix="/v1", default_response_class=Response)
Format = Annotated[Literal["png", "svg", "pdf"], Path(description="The picture's format.")]
Figure = Literal["least", "greatest", "last"]
_PARTS: tuple[Literal["fit", "sensitivities"], ...] = "fit", "sensitivities"
Show = Annotated[
    Literal["fit", "sensitivities", "run"] | None,
    Query(description="What to draw of a run. By default, the first of these that the job has."),
]
_STUDY_POINTS = 2000  # of each curve: more than the picture has pixels across
_MEDIA_TYPES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
_PICTURE: dict[int | str, dict[str, Any]] = {200: {"content": {media: {} for media in _MEDIA_TYPES.values()}}}


@router.get("/simulations/{job_id}/plot.{format}", tags=["results"], responses=_PICTURE)
async def plot_simulation(
    job_id: JobId, format: Format, caller: Caller, wait: Wait = 0, show: Show = None
) -> Response:
    """The outputs, controlled inputs, basis dimension and residual so far; a Bode plot; or the modes.

    With `wait`, once the job has ended.
    """
    fields = await job_after(caller, job_id, wait)

    def draw() -> bytes:
        from app.pictures import bode, derivatives, modes, plots

        job = to_job(fields)
        if analysis := fields.get("analysis"):
            picture = {"response": bode.picture, "modes": modes.picture}[analysis]
            return picture(
                job.label or _title(caller, job.model), stored_result(caller, fields, analysis), format
            )
        asked = (part for part in _PARTS if job.summary and part in job.request)
        if (part := show or next(asked, "run")) != "run":
            draw_part = derivatives.fit_picture if part == "fit" else derivatives.sensitivity_picture
            return draw_part(
                job.label or _title(caller, job.model), stored_part(caller, fields, part), format
            )
        if not job.progress.step:
            cure = job.error.message if job.error else f"It is {job.status}. Add ?wait=60 to wait for steps."
            raise RomsieveError("conflict", f"The job has no steps to plot. {cure}")
        pages, names = step_pages(caller, fields), (json.loads(fields["outputs"]), controlled_inputs(fields))
        return plots.job_picture(job, _title(caller, job.model), *names, pages, format)

    return Response(await run_in_threadpool(draw), media_type=_MEDIA_TYPES[format])


@router.get("/studies/{study_id}/plot.{format}", tags=["studies"], responses=_PICTURE)
async def plot_study(
    study_id: StudyId,
    format: Format,
    caller: Caller,
    wait: Wait = 0,
    output: Output = None,
    figure: Annotated[Figure, Query(description="What is drawn against each varied field.")] = "greatest",
) -> Response:
    """One output of all runs, against time and against what was varied; with errors, the Pareto fronts."""
    study = await study_after(caller, study_id, wait)

    def draw() -> bytes:
        from app.pictures.study_plots import study_picture

        curves = Sweep(caller, [row.id for row in study.rows]).curves(output, _STUDY_POINTS)
        if not curves.runs:
            raise RomsieveError("conflict", "No run has steps to plot. If some are to come, add ?wait=60.")
        return study_picture(study, study.label or _title(caller, study.model), curves, figure, format)

    return Response(await run_in_threadpool(draw), media_type=_MEDIA_TYPES[format])


def _title(caller: Context, model: str | None) -> str:
    found = find_model(caller, model) if model else None
    return (found[0].description if found and found[0].kind == "upload" else "") or model or "Study"
