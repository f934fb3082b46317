"""Input tables."""

import io
from typing import IO, Annotated

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from app.routes.models import described
from app.uploads.parsing import parsed
from app.web.context import Caller
from app.web.forms import FILE, form_files, multipart, read_form
from core.errors import InputError
from core.specs.results import ModelInfo
from core.specs.tables import ParsedTable, TableOptions

router = APIRouter(prefix="/v1", tags=["models"])
_TABLE = multipart(file={**FILE, "description": "A CSV or Excel table: the time, and each input."})
_TABLE["requestBody"]["content"]["text/csv"] = {"schema": {"type": "string"}}


class _TableQuery(TableOptions):
    model: str | None = None
    """Match the columns to this model's inputs, by name or else in order."""
    measured: bool = False
    """Match them to its outputs instead, for `fit.measured`."""


def _wanted(model: ModelInfo, is_measured: bool) -> tuple[list[str], str, list[str]]:
    """The names, their kind, and those of them that are in kelvin."""
    if is_measured:
        return model.outputs, "output", model.outputs if model.in_kelvin else []
    return model.inputs, "input", list(model.temperature_inputs) if model.in_kelvin else []


@router.post("/tables", response_model=ParsedTable, openapi_extra=_TABLE)
async def parse_table(request: Request, caller: Caller, query: Annotated[_TableQuery, Query()]) -> Response:
    """Turns a CSV or Excel file, as the body or in a form, into a request's `inputs`. Nothing is stored."""
    about = await run_in_threadpool(described, caller, query.model) if query.model else None
    wanted = about and _wanted(about, query.measured)
    options = query.model_dump(exclude={"model", "measured"})

    async def parse(files: list[tuple[str, IO[bytes]]]) -> Response:
        if len(files) > 1:
            raise InputError("Several files were sent. Send one table, with a column for each input.")
        async with parsed(files, kind="table", options=options, wanted=wanted) as folder:
            return Response(
                await run_in_threadpool((folder / "result.json").read_bytes), media_type="application/json"
            )

    if not request.headers.get("content-type", "").startswith("multipart/"):
        return await parse([("The table", io.BytesIO(await request.body()))])
    async with read_form(request) as form:
        return await parse(form_files(form))
