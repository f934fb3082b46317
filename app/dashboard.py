"""Serves the dashboard's files."""

from pathlib import Path
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_FOLDER = Path(__file__).parent / "static"
_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'"
_REVALIDATE = {"Cache-Control": "no-cache"}  # or an upgrade would leave a browser with a mix of modules


class _Files(StaticFiles):
    def file_response(self, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(*arguments, **options)
        response.headers.update(_REVALIDATE)
        return response


def install(app: FastAPI) -> None:
    app.mount("/static", _Files(directory=_FOLDER))

    @app.get("/", include_in_schema=False)
    def dashboard() -> FileResponse:
        headers = {"Content-Security-Policy": _POLICY, **_REVALIDATE}
        return FileResponse(_FOLDER / "index.html", headers=headers)
