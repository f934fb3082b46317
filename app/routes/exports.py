"""A linear job's ROM, for other tools."""

import io
from collections.abc import Mapping
from typing import Annotated, Any

import anyio.to_thread
import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.fmu.archive import fmu
from app.jobs.exports import exported
from app.web import formats
from app.web.context import Caller, JobId, Wait
from core.arrays import Array
from core.specs.results import Export

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
Basis = Annotated[bool, Query(description="Add `V`, `V_direct` and `x_offset`, which give the full state.")]
_FILE: dict[str, Any] = {
    "response_class": StreamingResponse,
    "responses": {200: {"content": {"application/octet-stream": {}}}},
}
_compiling = anyio.CapacityLimiter(1)  # so that compilers cannot crowd out the API


@router.get("/rom")
async def describe_export(job_id: JobId, caller: Caller, basis: Basis = False, wait: Wait = 0) -> Export:
    """The size of a linear job's exported ROM, and what it was checked for.

    The first call for a job, here or for one of the files, waits while a worker builds and checks the ROM.
    """
    arrays = await exported(caller, job_id, basis, wait)
    facts = {name: arrays[name].tolist() for name in ("time_scales", "tolerance", "notes")}
    return Export(states=len(arrays["A"]), **facts)


@router.get("/rom.npz", **_FILE)
async def download_npz(job_id: JobId, caller: Caller, basis: Basis = False, wait: Wait = 0) -> Response:
    """For `numpy.load`: `E z' = A z + B u + c` and `y = C z + D u + y0`, from `x0`. With them come `inputs`,
    `outputs`, `parameter_names`, `parameter_values`, `time_scales`, `tolerance` and `notes`."""
    arrays = await exported(caller, job_id, basis, wait)
    await run_in_threadpool(np.savez, file := io.BytesIO(), allow_pickle=False, **arrays)
    return formats.file_response(file, "rom.npz")


@router.get("/rom.mat", **_FILE)
async def download_mat(job_id: JobId, caller: Caller, basis: Basis = False, wait: Wait = 0) -> Response:
    """The same variables for MATLAB and Octave. Vectors are columns, and names are cell arrays."""
    arrays = await exported(caller, job_id, basis, wait)
    return formats.file_response(await run_in_threadpool(_mat, arrays), "rom.mat")


@router.get("/rom.fmu", **_FILE)
async def download_fmu(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """An FMI 2.0 co-simulation unit: its C source, and binaries as far as the service has compilers."""
    arrays = await exported(caller, job_id, False, wait)
    return formats.file_response(await anyio.to_thread.run_sync(fmu, arrays, limiter=_compiling), "rom.fmu")


def _mat(arrays: Mapping[str, Array]) -> io.BytesIO:
    import scipy.io  # slow to load

    variables = {name: a.astype(object) if a.dtype.kind == "U" else a for name, a in arrays.items()}
    scipy.io.savemat(file := io.BytesIO(), variables, oned_as="column")
    return file
