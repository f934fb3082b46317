"""Built-in and uploaded models."""

import hashlib
import io
import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import IO, Annotated, Any, cast

from fastapi import APIRouter, Query, Request, Response
from fastapi import Path as InPath
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile

from app.jobs.admission import find_model
from app.routes.records import delete_record
from app.uploads.parsing import parsed
from app.web.context import Caller, Context
from app.web.forms import FILE, form_files, multipart, read_form
from app.web.problems import not_found
from core import limits
from core.errors import InputError, RomsieveError
from core.models import catalog
from core.specs.base import Answer, validate
from core.specs.results import ModelInfo
from core.specs.upload import UploadSpec
from worker.store.bundles import bundle_name
from worker.store.database import new_id
from worker.store.records import Record
from worker.store.room import NoRoomError, require

router = APIRouter(prefix="/v1", tags=["models"])
ModelId = Annotated[str, InPath(description="A built-in model's name, or the `id` that an upload returned.")]
_UPLOAD = multipart(
    files={"type": "array", "items": FILE, "description": "The model's matrices, in one file or in several."},
    spec={"type": "string", "description": "An `UploadSpec` as JSON, where names do not explain the files."},
)


class ModelList(Answer):
    """All models that you can run."""

    models: list[ModelInfo]
    """The built-in and installed ones, and then your uploads, newest first."""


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


def described(caller: Context, model_id: str) -> ModelInfo:
    if not (found := find_model(caller, model_id)):
        raise not_found("model", model_id)
    return found[0]


def _digest(files: Sequence[tuple[str, IO[bytes]]], spec: dict[str, Any]) -> str:
    """The version is part of it, since a later reader may make more of the same files."""
    contents = []
    for name, stream in files:
        contents.append((name, hashlib.file_digest(cast(io.BufferedReader, stream), "sha256").hexdigest()))
        stream.seek(0)
    return hashlib.sha256(json.dumps([version("romsieve"), contents, spec]).encode()).hexdigest()


def _store_model(caller: Context, folder: Path, digest: str) -> ModelInfo:
    store, info = caller.store, ModelInfo.model_validate_json((folder / "result.json").read_bytes())
    model_id, info.digest = info.id, digest
    record = Record(info.model_dump_json(), bundle_name(caller.owner, model_id))
    parts = {path.stem: path for path in folder.glob("*.part")}
    try:
        commands = store.bundles.write_files(record.bundle, parts, caller.settings.key_storage_bytes)
    except NoRoomError as error:
        raise error.for_request("The model", "Upload a smaller one") from None
    store.database.atomically([*commands, *store.models.add(caller.owner, model_id, record, holds=True)])
    return info


@router.post("/models", status_code=201, openapi_extra=_UPLOAD)
async def upload_model(
    request: Request,
    caller: Caller,
    response: Response,
    reuse: Annotated[
        bool, Query(description="If you have a model from the same files and spec, answer with that one.")
    ] = False,
) -> ModelInfo:
    """Reads `E x' = A x + B u`, `y = C x` and richer forms from MATLAB, Matrix Market, NumPy or text files,
    from Excel workbooks and the exports of finite-element codes, or from archives of them. Roles come from
    the names of variables and files. `notes` says what was assumed, and `warnings` what may be wrong.

    ```sh
    printf -- '-1 0\\n1 -2\\n' > A.txt; printf '1\\n0\\n' > B.txt
    curl -F files=@A.txt -F files=@B.txt -F 'spec={"name": "two tanks"}' localhost:8000/v1/models
    ```
    """
    await run_in_threadpool(caller.store.database.atomically, [require(1)])
    async with read_form(request) as form:
        spec, files = (await _spec(form)).model_dump(exclude_unset=True), form_files(form)
        digest = await run_in_threadpool(_digest, files, spec)
        earlier = (await run_in_threadpool(list_models, caller)).models if reuse else []
        if not (model := next((model for model in earlier if model.digest == digest), None)):
            async with parsed(files, kind="model", id=new_id("model"), spec=spec) as folder:
                model = await run_in_threadpool(_store_model, caller, folder, digest)
    response.headers["Location"] = f"/v1/models/{model.id}"
    return model


@router.get("/models")
def list_models(caller: Caller) -> ModelList:
    """The built-in, installed and uploaded models, each with its defaults."""
    uploads = [ModelInfo.model_validate_json(record.info) for record in caller.store.models.all(caller.owner)]
    return ModelList(models=[*map(catalog.describe, catalog.names()), *uploads])


@router.get("/models/{model_id}")
def get_model(model_id: ModelId, caller: Caller) -> ModelInfo:
    """A model's parameters, inputs, outputs and defaults."""
    return described(caller, model_id)


@router.delete("/models/{model_id}", status_code=204)
def delete_model(model_id: ModelId, caller: Caller) -> None:
    """Removes an upload. Jobs that were accepted before still run."""
    if model_id in catalog.names():
        raise RomsieveError("conflict", f"{model_id} is built in or installed. Only uploads can be deleted.")
    delete_record(caller, caller.store.models, "model", model_id)
