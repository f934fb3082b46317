"""Built-in and uploaded models, and input tables."""

import io
import json
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile

from app.context import Caller, Context
from app.parsing import parsed
from app.routes.records import delete_record, find_record
from core import limits
from core.errors import InputError, RomsieveError
from core.models import catalog
from core.packing import CHUNK_BYTES
from core.specs.base import validate
from core.specs.results import ModelInfo
from core.specs.upload import ParsedTable, UploadSpec
from worker.store.bundles import bundle_name
from worker.store.database import new_id
from worker.store.records import Record

router = APIRouter(prefix="/v1", tags=["models"])
_FILE = {"type": "string", "format": "binary"}


class ModelList(BaseModel):
    models: list[ModelInfo]


def _multipart(**properties: Any) -> dict[str, Any]:
    schema = {"type": "object", "properties": properties, "required": list(properties)[:1]}
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}}


def _files(form: FormData) -> list[tuple[str, IO[bytes]]]:
    parts = [part for name, part in form.multi_items() if isinstance(part, UploadFile) and name != "spec"]
    if not parts:
        raise InputError(
            "files: No file was sent. Send multipart form data, as with curl -F files=@model.mat."
        )
    return [(part.filename or "file", part.file) for part in parts]


async def _spec(form: FormData) -> UploadSpec:
    for name, part in form.multi_items():
        if isinstance(part, str) and name not in ("spec", "files"):
            raise InputError(f"Unknown form field {name[:60]!r}. Send only `files` and `spec`.")
    given = form.get("spec")
    text = await given.read(limits.JSON_BYTES) if isinstance(given, UploadFile) else given
    try:
        return validate(UploadSpec, json.loads(text or "{}"))
    except InputError as error:
        raise InputError(f"spec: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"spec: It is not valid JSON ({error}). Correct it.") from None


def _store_model(caller: Context, model_id: str, folder: Path) -> ModelInfo:
    store, info = caller.store, (folder / "result.json").read_bytes().decode()
    record = Record(info, bundle_name(caller.owner, model_id))
    with (folder / "model").open("rb") as stream:
        commands = store.bundles.write(record.bundle, {"model": iter(partial(stream.read, CHUNK_BYTES), b"")})
    store.database.atomically([*commands, *store.models.add(caller.owner, model_id, record, holds=True)])
    return ModelInfo.model_validate_json(info)


@router.post(
    "/models",
    status_code=201,
    openapi_extra=_multipart(files={"type": "array", "items": _FILE}, spec={"type": "string"}),
)
async def upload_model(request: Request, caller: Caller, response: Response) -> ModelInfo:
    """`spec` is JSON, and is needed only where names do not explain the files."""
    await run_in_threadpool(caller.store.database.require_room)
    model_id = new_id("model")
    response.headers["Location"] = f"/v1/models/{model_id}"
    async with request.form(max_files=limits.UPLOAD_FILES, max_part_size=limits.JSON_BYTES) as form:
        spec = (await _spec(form)).model_dump(exclude_unset=True)
        async with parsed(_files(form), kind="model", id=model_id, spec=spec) as folder:
            return await run_in_threadpool(_store_model, caller, model_id, folder)


@router.get("/models")
def list_models(caller: Caller) -> ModelList:
    uploads = [ModelInfo.model_validate_json(record.info) for record in caller.store.models.all(caller.owner)]
    return ModelList(models=[*map(catalog.describe, catalog.names()), *uploads])


@router.get("/models/{model_id}")
def get_model(model_id: str, caller: Caller) -> ModelInfo:
    if model_id in catalog.names():
        return catalog.describe(model_id)
    return ModelInfo.model_validate_json(find_record(caller, caller.store.models, "model", model_id).info)


@router.delete("/models/{model_id}", status_code=204)
def delete_model(model_id: str, caller: Caller) -> None:
    """Jobs that were accepted before still run."""
    if model_id in catalog.names():
        raise RomsieveError("conflict", f"{model_id} is built in or installed. Only uploads can be deleted.")
    delete_record(caller, caller.store.models, "model", model_id)


@router.post("/tables", response_model=ParsedTable, openapi_extra=_multipart(file=_FILE))
async def parse_table(request: Request, decimal: Literal[".", ","] | None = None) -> Response:
    """Turns a CSV file, sent as the body or in a form, into a request's `inputs`. Nothing is stored."""

    async def parse(files: list[tuple[str, IO[bytes]]]) -> Response:
        if len(files) > 1:
            raise InputError("Several files were sent. Send one table, with a column for each input.")
        async with parsed(files, kind="table", decimal=decimal) as folder:
            return Response((folder / "result.json").read_bytes(), media_type="application/json")

    if not request.headers.get("content-type", "").startswith("multipart/"):
        return await parse([("The table", io.BytesIO(await request.body()))])
    async with request.form() as form:
        return await parse(_files(form))
