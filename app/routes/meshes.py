"""A job's states on its model's mesh."""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from app.jobs.admission import find_model
from app.jobs.lookup import find_job
from app.routes.states import job_with_states, stored_state
from app.web import formats
from app.web.context import Caller, Context, JobId
from core import limits
from core.arrays import Array
from core.discrete import records
from core.errors import RomsieveError
from core.specs.base import Answer
from core.uploads.meshes.mesh import Mesh

router = APIRouter(prefix="/v1/simulations/{job_id}", tags=["results"])
Step = Annotated[int | None, Query(ge=1, le=limits.STEPS, description="The step; by default the last.")]
Geometry = Annotated[bool, Query(description="Include the points and cells, which never change.")]


class Outside(Answer):
    """Values on the outside of a mesh."""

    fields: dict[str, list[list[float | None]]]
    """For each field, one component or three, each with a value for every point; null where it has none."""
    displacement: str | None
    """The field that moves the points, if there is one."""
    points: list[float] | None
    """With `geometry`: x, y and z of each point in turn."""
    triangles: list[int] | None
    """With `geometry`: three points for each triangle, counted from 0."""
    lines: list[int] | None
    """With `geometry`: two points for each line."""


class Surface(Outside):
    """One step's state on the outside of the mesh."""

    step: int
    """The step's number."""
    time: float
    """The time at its end."""


def mesh_of(caller: Context, name: str, part: str, instead: str) -> Mesh:
    """A job's model's mesh, or its surface. Without one, the caller is sent to the file `instead`."""
    model, bundles = find_model(caller, name) or (None, {})
    if model and not model.mesh:
        cure = 'Upload its files again with a mesh, such as part.vtu, and "mesh": "part.vtu" in the spec.'
        raise RomsieveError(
            "not_found", f"This job's model has no mesh. {cure if bundles else f'Download {instead}.'}"
        )
    if not (bundles and (bundle := caller.store.bundles.open(bundles[name]))):
        raise RomsieveError("not_found", f"This job's model was deleted, with any mesh. Download {instead}.")
    return Mesh(**bundle.load(part))


def outside(surface: Mesh, state: Array, geometry: bool) -> dict[str, Any]:
    """The fields of an `Outside`."""
    cells = dict(surface.cells)
    if len(cells["triangle"]) + len(cells["line"]) > limits.SURFACE_TRIANGLES:
        raise RomsieveError(
            "conflict",
            f"The surface has over {limits.SURFACE_TRIANGLES:,} triangles. Download the .vtu file instead.",
        )
    shape = {"points": surface.points, "triangles": cells["triangle"], "lines": cells["line"]}
    return {
        "fields": {name: array.T for name, array in surface.values(state).items()},
        "displacement": surface.displacement,
        **{name: array.ravel() if geometry else None for name, array in shape.items()},
    }


def vtu_response(mesh: Mesh, values: dict[str, Array], name: str) -> Response:
    from core.uploads.meshes.files import write_vtu  # meshio is slow to load

    with tempfile.TemporaryDirectory() as folder:
        write_vtu(path := Path(folder, "state.vtu"), mesh, values)
        return formats.file_response(path.open("rb"), name)


def _on_mesh(caller: Context, job_id: str, step: int | None, part: str) -> tuple[Mesh, int, Array]:
    """The mesh or its surface, the step, and its state."""
    job = job_with_states(caller, job_id)
    mesh, step = mesh_of(caller, job.model, part, "states.npy"), step or max(1, job.progress.step)
    return mesh, step, stored_state(caller, job, step)[0]


@router.get("/states.vtu", **formats.FILE)
def download_vtu(job_id: JobId, caller: Caller, step: Step = None) -> Response:
    """With `store_states`, for a model with a mesh: one step's state on that mesh, for ParaView."""
    mesh, step, state = _on_mesh(caller, job_id, step, "mesh")
    return vtu_response(mesh, mesh.values(state), f"state-{step}.vtu")


@router.get("/surface", response_model=Surface)
def get_surface(job_id: JobId, caller: Caller, step: Step = None, geometry: Geometry = True) -> Response:
    """With `store_states`, for a model with a mesh: one step's state on its surface, for drawing."""
    surface, step, state = _on_mesh(caller, job_id, step, "surface")
    outputs = json.loads(find_job(caller, job_id)["outputs"])
    record = caller.store.steps.read(job_id, len(outputs), step)
    answer = {"step": step, "time": float(record[records.TIME]), **outside(surface, state, geometry)}
    return formats.arrays_response(answer)
