"""Multipart forms. The routes read them by hand, to set their limits."""

import contextlib
from collections.abc import AsyncIterator
from typing import IO, Any

from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException
from starlette.requests import Request

from core import limits
from core.errors import InputError

FILE = {"type": "string", "format": "binary"}


def multipart(**properties: Any) -> dict[str, Any]:
    """A form's OpenAPI description. Its first field is required."""
    schema = {"type": "object", "properties": properties, "required": list(properties)[:1]}
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}}


@contextlib.asynccontextmanager
async def read_form(request: Request) -> AsyncIterator[FormData]:
    try:
        # One more, since the spec may come as a file.
        form = await request.form(max_files=limits.UPLOAD_FILES + 1, max_part_size=limits.JSON_BYTES)
    except HTTPException as error:
        raise (_too_many_files() if error.detail.startswith("Too many files") else error) from None
    try:
        yield form
    finally:
        await form.close()


def _too_many_files() -> InputError:
    return InputError(
        f"files: An upload may have {limits.UPLOAD_FILES:,} files. Put the matrices into fewer, such as one "
        ".mat or .npz file.",
        "too_large",
    )


def form_files(form: FormData) -> list[tuple[str, IO[bytes]]]:
    parts = [part for name, part in form.multi_items() if isinstance(part, UploadFile) and name != "spec"]
    if len(parts) > limits.UPLOAD_FILES:
        raise _too_many_files()
    if not parts:
        raise InputError(
            "files: No file was sent. Send multipart form data, as with curl -F files=@model.mat."
        )
    return [(part.filename or "file", part.file) for part in parts]
