"""The regions of a mesh, before any run."""

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from app.jobs.admission import find_model
from app.routes.models import ModelId
from app.uploads.parsing import parsed
from app.web import formats
from app.web.context import Caller
from app.web.forms import FILE, form_files, multipart, read_form
from app.web.problems import not_found
from core import limits
from core.errors import RomsieveError
from core.specs.regions import MeshSurvey, RegionPicture
from core.uploads.meshes.picture import is_drawable

router = APIRouter(prefix="/v1", tags=["models"])
_MESH = multipart(mesh={**FILE, "description": "A mesh, such as part.msh, part.inp or part.vtu."})


@router.post("/meshes", response_model=MeshSurvey, openapi_extra=_MESH)
async def survey_mesh(request: Request, caller: Caller) -> Response:
    """A mesh's regions and picture, with a spec for heat conduction to start from. Nothing is stored."""
    async with read_form(request) as form, parsed(form_files(form), kind="mesh") as folder:
        answer = await run_in_threadpool((folder / "result.json").read_bytes)
    return Response(answer, media_type="application/json")


@router.get("/models/{model_id}/regions", response_model=RegionPicture)
def draw_regions(model_id: ModelId, caller: Caller) -> Response:
    """For a model that was built from a mesh with `heat`: its regions, for drawing."""
    if not (found := find_model(caller, model_id)):
        raise not_found("model", model_id)
    if not (found[0].regions and (bundle := caller.store.bundles.open(found[1][model_id]))):
        raise RomsieveError("not_found", "This model has no regions. Upload a mesh with `heat` in its spec.")
    if not is_drawable(picture := bundle.load("regions")):
        raise RomsieveError(
            "conflict",
            f"The regions have over {limits.SURFACE_TRIANGLES:,} triangles. Look at them in a mesher.",
        )
    return formats.arrays_response(picture)
