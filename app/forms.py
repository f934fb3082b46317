"""Multipart forms. The routes read them by hand, to set their limits."""

from typing import IO, Any

from starlette.datastructures import FormData, UploadFile

from core.errors import InputError

FILE = {"type": "string", "format": "binary"}


def multipart(**properties: Any) -> dict[str, Any]:
    """A form's OpenAPI description. Its first field is required."""
    schema = {"type": "object", "properties": properties, "required": list(properties)[:1]}
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}}


def form_files(form: FormData) -> list[tuple[str, IO[bytes]]]:
    parts = [part for name, part in form.multi_items() if isinstance(part, UploadFile) and name != "spec"]
    if not parts:
        raise InputError(
            "files: No file was sent. Send multipart form data, as with curl -F files=@model.mat."
        )
    return [(part.filename or "file", part.file) for part in parts]
