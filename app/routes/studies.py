"""Many runs of one base request."""

from contextlib import aclosing
from typing import Annotated

from fastapi import APIRouter, Query, Response
from starlette.concurrency import run_in_threadpool

from app.jobs.admission import admit_study
from app.web import formats
from app.web.bodies import LargeBodyRoute
from app.web.context import Brief, Caller, Context, Idempotency, StudyId, Wait
from app.web.problems import not_found
from core.specs.base import Answer
from core.specs.study import Study, StudyHead, StudyRequest
from worker.store.jobs import Fields

router = APIRouter(prefix="/v1/studies", tags=["studies"], route_class=LargeBodyRoute)


class StudyList(Answer):
    """Your studies, without their rows."""

    studies: list[StudyHead]
    """Newest first."""


def _find(caller: Context, study_id: str) -> Fields:
    fields = caller.store.studies.fields(study_id, caller.owner)
    if fields is None:
        raise not_found("study", study_id)
    return fields


def _answer(caller: Context, study_id: str, brief: bool, created: str | None = None) -> Response:
    fields = _find(caller, study_id)
    text = formats.dumps(caller.store.studies.report(fields))
    return formats.json_response([text] if brief else caller.store.tables.restored(text, fields), created)


async def _wait(caller: Context, study_id: str, seconds: float) -> None:
    await run_in_threadpool(_find, caller, study_id)
    async with aclosing(caller.changes.of(study_id, seconds)) as news:
        async for _ in news:
            if not await run_in_threadpool(caller.store.studies.pending, study_id):
                break


async def study_after(caller: Context, study_id: str, seconds: float) -> Study:
    """The study as soon as it has ended, or as it is when the time is up."""
    await _wait(caller, study_id, seconds)
    return await run_in_threadpool(lambda: caller.store.studies.report(_find(caller, study_id)))


@router.post("", status_code=202, response_model=Study)
def submit_study(
    request: StudyRequest, caller: Caller, idempotency: Idempotency, brief: Brief = False
) -> Response:
    """Queues many runs of one request, for all workers. If any run's request is wrong, none is queued."""
    overrides, runs = admit_study(caller, request)
    study_id = caller.store.submissions.study(caller.owner, request, overrides, runs, idempotency)
    return _answer(caller, study_id, brief, f"{router.prefix}/{study_id}")


@router.get("")
def list_studies(
    caller: Caller, limit: Annotated[int | None, Query(ge=1, le=2**31, description="At most so many.")] = None
) -> StudyList:
    """Each study's status and progress."""
    studies = caller.store.studies
    return StudyList(studies=[studies.head(fields) for fields in studies.newest(caller.owner, limit)])


@router.get("/{study_id}", response_model=Study)
async def get_study(study_id: StudyId, caller: Caller, wait: Wait = 0, brief: Brief = False) -> Response:
    """The rows and Pareto fronts so far; with `wait`, as soon as all runs have ended."""
    await _wait(caller, study_id, wait)
    return await run_in_threadpool(_answer, caller, study_id, brief)


@router.get("/{study_id}/rows.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def download_rows(study_id: StudyId, caller: Caller) -> Response:
    """The rows as CSV, each marked if it is on a front."""
    study = caller.store.studies.report(fields := _find(caller, study_id))
    text = formats.study_csv(study.rows, dict(study.pareto))
    return formats.response(caller.store.tables.restored(text, fields), 200, {}, "text/csv")


@router.post("/{study_id}/cancel", response_model=Study)
def cancel_study(study_id: StudyId, caller: Caller, brief: Brief = False) -> Response:
    """Stops all runs that have not ended."""
    caller.store.studies.cancel(_find(caller, study_id))
    return _answer(caller, study_id, brief)


@router.delete("/{study_id}", status_code=204)
def delete_study(study_id: StudyId, caller: Caller) -> None:
    """Stops and removes the study, with all its runs."""
    caller.store.studies.delete(_find(caller, study_id))
