"""Many runs of one base request."""

from contextlib import aclosing

from fastapi import APIRouter, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from app import formats
from app.admission import admit_study
from app.context import Caller, Context, Idempotency, Wait
from app.problems import not_found
from core.specs.study import Study, StudyHead, StudyRequest
from worker.store.jobs import Fields

router = APIRouter(prefix="/v1/studies", tags=["studies"])


class StudyList(BaseModel):
    studies: list[StudyHead]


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
    runs = admit_study(caller, request)
    study_id = caller.store.studies.submit(request, runs, caller.settings.max_queue, idempotency)
    response.headers["Location"] = f"{router.prefix}/{study_id}"
    return _report(caller, study_id)


@router.get("")
def list_studies(caller: Caller) -> StudyList:
    studies = caller.store.studies
    return StudyList(studies=[studies.head(fields) for fields in studies.newest(caller.owner)])


@router.get("/{study_id}")
async def get_study(study_id: str, caller: Caller, wait: Wait = 0) -> Study:
    await run_in_threadpool(_find, caller, study_id)
    async with aclosing(caller.changes.of(study_id, wait)) as news:
        async for _ in news:
            if not await run_in_threadpool(caller.store.studies.pending, study_id):
                break
    return await run_in_threadpool(_report, caller, study_id)


@router.get("/{study_id}/rows.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def download_rows(study_id: str, caller: Caller) -> Response:
    study = _report(caller, study_id)
    return Response(formats.study_csv(study.rows, dict(study.pareto)), media_type="text/csv")


@router.post("/{study_id}/cancel")
def cancel_study(study_id: str, caller: Caller) -> Study:
    caller.store.studies.cancel(_find(caller, study_id))
    return _report(caller, study_id)


@router.delete("/{study_id}", status_code=204)
def delete_study(study_id: str, caller: Caller) -> None:
    caller.store.studies.delete(_find(caller, study_id))
