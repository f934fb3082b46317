"""A job's modes."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Path, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.jobs.lookup import find_job, result_after, stored_result
from app.routes.meshes import Geometry, Outside, mesh_of, outside, vtu_response
from app.web import formats
from app.web.context import Caller, Context, JobId, Wait
from app.web.npz import npz_response
from core import limits
from core.arrays import Array
from core.errors import RomsieveError
from core.uploads.meshes.mesh import Mesh

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
_COLUMNS = ("frequency", "damping_ratio", "time_constant")


class Shape(Outside):
    """A mode's shape on the outside of the mesh. At the phase p it is `fields` cos p - `imaginary` sin p."""

    imaginary: dict[str, list[list[float | None]]] | None
    """The imaginary part of each of the `fields`; null if the shape is real."""


@router.get("/modes.npz", **formats.FILE)
async def download_modes(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """For `numpy.load`, from the slowest mode: the complex `poles`, the undamped `frequency` (Hz),
    `damping_ratio`, `time_constant`, and `shapes` (rows x modes, each with a largest entry of 1)."""
    arrays = await result_after(caller, job_id, "modes", wait)
    return await run_in_threadpool(npz_response, arrays, "modes.npz")


@router.get("/modes.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
async def download_mode_table(job_id: JobId, caller: Caller, wait: Wait = 0) -> Response:
    """A row for each mode, without its shape."""
    arrays = await result_after(caller, job_id, "modes", wait)
    values = np.column_stack(
        [*(arrays[name] for name in _COLUMNS), arrays["poles"].real, arrays["poles"].imag]
    )
    rows = [[number, *row] for number, row in enumerate(values.tolist(), 1)]
    text = formats.csv_lines([["mode", *_COLUMNS, "pole (real)", "pole (imaginary)"], *rows])
    return Response(text, 200, formats.download("modes.csv"), "text/csv")


@router.get("/modes.vtu", **formats.FILE)
def download_shapes(job_id: JobId, caller: Caller) -> Response:
    """For a model with a mesh: every mode's shape on that mesh, for ParaView."""
    mesh, shapes = _shapes_on(caller, job_id, "mesh")
    values: dict[str, Array] = {}
    for number, shape in enumerate(shapes, 1):
        parts = {"": shape.real, " (imaginary)": shape.imag} if shape.imag.any() else {"": shape.real}
        for suffix, part in parts.items():
            values |= {f"{name}, mode {number}{suffix}": field for name, field in mesh.values(part).items()}
    return vtu_response(mesh, values, "modes.vtu")


@router.get("/modes/{mode}/surface", response_model=Shape)
def get_shape(
    job_id: JobId,
    mode: Annotated[int, Path(ge=1, le=limits.MODES, description="The mode's number, from 1.")],
    caller: Caller,
    geometry: Geometry = True,
) -> Response:
    """For a model with a mesh: one mode's shape on its surface, for drawing."""
    surface, shapes = _shapes_on(caller, job_id, "surface")
    if mode > len(shapes):
        raise RomsieveError("not_found", f"The job has {len(shapes)} modes. Ask for one of those.")
    shape = shapes[mode - 1]
    imaginary = outside(surface, shape.imag, False)["fields"] if shape.imag.any() else None
    answer = {**outside(surface, shape.real, geometry), "imaginary": imaginary}
    return formats.arrays_response(answer)


def _shapes_on(caller: Context, job_id: str, part: str) -> tuple[Mesh, Array]:
    """The mesh or its surface, with the fields that the shapes have; and those by rows."""
    shapes = stored_result(caller, job := find_job(caller, job_id), "modes")["shapes"]
    mesh = mesh_of(caller, job["model"], part, "modes.npz")
    fields = {name: rows for name, rows in mesh.fields.items() if rows.max() < len(shapes)}
    return Mesh(mesh.points, mesh.cells, fields, mesh.displacement), shapes.T
