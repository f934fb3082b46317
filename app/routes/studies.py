"""Many runs of one base request."""

from contextlib import aclosing
from typing import Annotated

from fastapi import APIRouter, Query, Response
from starlette.concurrency import run_in_threadpool

from app import formats
from app.admission import admit_study
from app.context import Caller, Context, Idempotency, StudyId, Wait
from app.problems import not_found
from core.specs.base import Answer
from core.specs.study import Study, StudyHead, StudyRequest
from worker.store.jobs import Fields

router = APIRouter(prefix="/v1/studies", tags=["studies"])


class StudyList(Answer):
    """Your studies, without their rows."""

    studies: list[StudyHead]
    """Newest first."""


def _find(caller: Context, study_id: str) -> Fields:
    fields = caller.store.studies.fields(study_id, caller.owner)
    if fields is None:
        raise not_found("study", study_id)
    return fields


def _report(caller: Context, study_id: str) -> Study:
    return caller.store.studies.report(_find(caller, study_id))


@router.post("", status_code=202)
def submit_study(
    request: StudyRequest, caller: Caller, idempotency: Idempotency, response: Response
) -> Study:
    """Queues many runs of one request, for all workers. If any run's request is wrong, none is queued."""
    runs = admit_study(caller, request)
    study_id = caller.store.studies.submit(request, runs, caller.settings.max_queue, idempotency)
    response.headers["Location"] = f"{router.prefix}/{study_id}"
    return _report(caller, study_id)


@router.get("")
def list_studies(
    caller: Caller, limit: Annotated[int | None, Query(ge=1, le=2**31, description="At most so many.")] = None
) -> StudyList:
    """Each study's status and progress."""
    studies = caller.store.studies
    return StudyList(studies=[studies.head(fields) for fields in studies.newest(caller.owner, limit)])


@router.get("/{study_id}")
async def get_study(study_id: StudyId, caller: Caller, wait: Wait = 0) -> Study:
    """The rows and Pareto fronts so far; with `wait`, as soon as all runs have ended."""
    await run_in_threadpool(_find, caller, study_id)
    async with aclosing(caller.changes.of(study_id, wait)) as news:
        async for _ in news:
            if not await run_in_threadpool(caller.store.studies.pending, study_id):
                break
    return await run_in_threadpool(_report, caller, study_id)


@router.get("/{study_id}/rows.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def download_rows(study_id: StudyId, caller: Caller) -> Response:
    """The rows as CSV, each marked if it is on a front."""
    study = _report(caller, study_id)
    return Response(formats.study_csv(study.rows, dict(study.pareto)), media_type="text/csv")


@router.post("/{study_id}/cancel")
def cancel_study(study_id: StudyId, caller: Caller) -> Study:
    """Stops all runs that have not ended."""
    caller.store.studies.cancel(_find(caller, study_id))
    return _report(caller, study_id)


@router.delete("/{study_id}", status_code=204)
def delete_study(study_id: StudyId, caller: Caller) -> None:
    """Stops and removes the study, with all its runs."""
    caller.store.studies.delete(_find(caller, study_id))
