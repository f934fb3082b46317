"""A job's states on its model's mesh."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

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


class Surface(Answer):
    """One step's state on the outside of the mesh."""

    step: int
    """The step's number."""
    time: float
    """The time at its end."""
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


def _on_mesh(caller: Context, job_id: str, step: int | None, part: str) -> tuple[Mesh, int, dict[str, Array]]:
    """The mesh or its surface, the step, and the fields' values."""
    job = job_with_states(caller, job_id)
    model, bundles = find_model(caller, job.model) or (None, {})
    if model and not model.mesh:
        cure = 'Upload its files again with a mesh, such as part.vtu, and "mesh": "part.vtu" in the spec.'
        raise RomsieveError(
            "not_found", f"This job's model has no mesh. {cure if bundles else 'Download states.npy.'}"
        )
    if not (bundles and (bundle := caller.store.bundles.open(bundles[job.model]))):
        raise RomsieveError("not_found", "This job's model was deleted, with any mesh. Download states.npy.")
    step = step or max(1, job.progress.step)
    mesh = Mesh(**bundle.load(part))
    return mesh, step, mesh.values(stored_state(caller, job, step)[0])


@router.get(
    "/states.vtu",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def download_vtu(job_id: JobId, caller: Caller, step: Step = None) -> Response:
    """With `store_states`, for a model with a mesh: one step's state on that mesh, for ParaView."""
    from core.uploads.meshes.files import write_vtu  # meshio is slow to load

    mesh, step, values = _on_mesh(caller, job_id, step, "mesh")
    with tempfile.TemporaryDirectory() as folder:
        write_vtu(path := Path(folder, "state.vtu"), mesh, values)
        return formats.file_response(path.open("rb"), f"state-{step}.vtu")


@router.get("/surface", response_model=Surface)
def get_surface(
    job_id: JobId,
    caller: Caller,
    step: Step = None,
    geometry: Annotated[bool, Query(description="Include the points and cells, which never change.")] = True,
) -> Response:
    """With `store_states`, for a model with a mesh: one step's state on its surface, for drawing."""
    surface, step, values = _on_mesh(caller, job_id, step, "surface")
    cells = dict(surface.cells)
    if len(cells["triangle"]) + len(cells["line"]) > limits.SURFACE_TRIANGLES:
        raise RomsieveError(
            "conflict",
            f"The surface has over {limits.SURFACE_TRIANGLES:,} triangles. Download states.vtu instead.",
        )
    outputs = json.loads(find_job(caller, job_id)["outputs"])
    record = caller.store.steps.read(job_id, len(outputs), step)
    shape = {"points": surface.points, "triangles": cells["triangle"], "lines": cells["line"]}
    answer = {
        "step": step,
        "time": float(record[records.TIME]),
        "fields": {name: array.T.tolist() for name, array in values.items()},
        "displacement": surface.displacement,
        **{name: array.ravel().tolist() if geometry else None for name, array in shape.items()},
    }
    return Response(formats.dumps(answer), media_type="application/json")
