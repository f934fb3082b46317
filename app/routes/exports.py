"""The ROM of a job or a study, for other tools."""

import io
from collections.abc import Mapping
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from starlette.concurrency import run_in_threadpool

from app.jobs.exports import Source, Wanted, compiled, exported
from app.jobs.lookup import job_after
from app.routes.studies import study_after
from app.web import formats
from app.web.context import Caller, JobId, StudyId, Wait
from app.web.npz import npz_response
from core.analyses.export.as_upload import as_upload
from core.analyses.export.stored import described
from core.arrays import Array
from core.specs.exports import NO_BINARY, Export

router = APIRouter(prefix="/v1", tags=["results"])
_JOB, _STUDY = "/simulations/{job_id}", "/studies/{study_id}"


async def _job(job_id: JobId, caller: Caller, wait: Wait = 0) -> Source:
    job = await job_after(caller, job_id, wait)
    return Source(job_id, job["status"], job)


async def _study(study_id: StudyId, caller: Caller, wait: Wait = 0) -> Source:
    study = await study_after(caller, study_id, wait)
    first = next((row.id for row in study.rows if row.status == "succeeded"), "")
    return Source(
        study_id, study.status, await run_in_threadpool(lambda: caller.store.jobs.fields(first) or {})
    )


Job = Annotated[Source, Depends(_job)]
Study = Annotated[Source, Depends(_study)]
Basis = Annotated[bool, Query(description="Add `V`, `V_direct` and `x_offset`, which give the full state.")]
Order = Annotated[
    int | None, Query(ge=1, le=10_000, description="For a linear job: so many states, whatever their error.")
]
Fmu = Annotated[bool, Query(description="Describe the FMU, with its `platforms` and its own notes.")]


@router.get(f"{_JOB}/rom")
async def describe_export(
    job: Job, caller: Caller, basis: Basis = False, order: Order = None, fmu: Fmu = False
) -> Export:
    """The size of a job's exported ROM, and what it was checked for.

    The first call for a job, here or for one of the files, waits while a worker builds and checks the ROM.
    """
    wanted = Wanted(basis=basis, order=order)
    return described(await (compiled(caller, job, order) if fmu else exported(caller, job, wanted)))


@router.get(f"{_JOB}/rom.npz", **formats.FILE)
async def download_npz(job: Job, caller: Caller, basis: Basis = False, order: Order = None) -> Response:
    """A linear job's ROM for `numpy.load`: `E z' = A z + B u + c` and `y = C z + D u + y0`, from `x0`. With
    them come `inputs`, `outputs`, `parameter_names`, `parameter_values`, `time_scales`, `tolerance`, `error`
    and `notes`."""
    arrays = await exported(caller, job, Wanted(True, basis, order))
    return await run_in_threadpool(npz_response, arrays, "rom.npz")


@router.get(f"{_JOB}/rom.mat", **formats.FILE)
async def download_mat(job: Job, caller: Caller, basis: Basis = False, order: Order = None) -> Response:
    """The same variables for MATLAB and Octave. Vectors are columns, and names are cell arrays."""
    arrays = await exported(caller, job, Wanted(True, basis, order))
    return formats.file_response(await run_in_threadpool(_mat, arrays), "rom.mat")


@router.get(f"{_JOB}/rom.fmu", **formats.FILE)
async def download_fmu(job: Job, caller: Caller, order: Order = None) -> Response:
    """An FMI 2.0 co-simulation unit: its C source, and binaries as far as the workers have compilers.

    The header `Romsieve-Platforms` lists those. With none, `Romsieve-Warning` says what to do.
    """
    stored = await compiled(caller, job, order)
    response, platforms = (
        formats.file_response(io.BytesIO(stored["fmu"]), "rom.fmu"),
        described(stored).platforms,
    )
    response.headers.update(
        {"Romsieve-Platforms": ", ".join(platforms)} if platforms else {"Romsieve-Warning": NO_BINARY}
    )
    return response


@router.get(f"{_JOB}/rom.zip", **formats.FILE)
async def download_zip(job: Job, caller: Caller, order: Order = None) -> Response:
    """The ROM as matrices and a spec. The file can be uploaded as a model."""
    stored = await exported(caller, job, Wanted(order=order))
    return formats.file_response(await run_in_threadpool(as_upload, stored), "rom.zip")


@router.get(f"{_STUDY}/rom")
async def describe_study_export(study: Study, caller: Caller, fmu: Fmu = False) -> Export:
    """One ROM for the ranges of parameters and inputs that the study has covered, and what its check found.

    The first call for a study, here or for one of the files, waits while a worker builds and checks the ROM.
    """
    return await describe_export(study, caller, fmu=fmu)


@router.get(f"{_STUDY}/rom.fmu", **formats.FILE)
async def download_study_fmu(study: Study, caller: Caller) -> Response:
    """That ROM as an FMU like a job's, in which the varied parameters can be tuned."""
    return await download_fmu(study, caller)


@router.get(f"{_STUDY}/rom.zip", **formats.FILE)
async def download_study_zip(study: Study, caller: Caller) -> Response:
    """That ROM as matrices and a spec. The file can be uploaded as a model."""
    return await download_zip(study, caller)


def _mat(arrays: Mapping[str, Array]) -> io.BytesIO:
    import scipy.io  # slow to load

    variables = {name: a.astype(object) if a.dtype.kind == "U" else a for name, a in arrays.items()}
    scipy.io.savemat(file := io.BytesIO(), variables, oned_as="column")
    return file
