"""Every error, as an RFC 9457 problem document."""

import errno
import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis.exceptions import RedisError
from starlette.exceptions import HTTPException

from core.errors import InputError, RomsieveError
from core.specs.base import Answer, describe, field_errors
from core.specs.regions import RegionInfo
from worker.store.room import explained

MEDIA_TYPE = "application/problem+json"
_STATUSES = {
    "not_found": 404,
    "conflict": 409,
    "not_exportable": 409,
    "time_limit": 409,  # of an export that a worker could not finish
    "memory_limit": 409,
    "unknown_format": 409,
    "queue_full": 429,
    "storage_full": 503,
    "stopping": 503,
    "not_ready": 503,
}
log = logging.getLogger(__name__)


class Problem(Answer):
    """An error, as an RFC 9457 problem document."""

    type: str = "about:blank"
    """Always this; `code` tells errors apart."""
    title: str
    """The status in words."""
    status: int
    """The HTTP status."""
    detail: str
    """The cause, and what to change."""
    code: str
    """A stable name for the cause."""
    errors: list[dict[str, str]] | None = None
    """For a malformed request: each wrong `field`, with its `message`."""
    regions: list[RegionInfo] | None = None
    """For an upload of a mesh alone: its regions."""
    spec: dict[str, Any] | None = None
    """For an upload of a mesh alone: a spec to start from."""


def _problem(status: int, code: str, detail: str, **more: Any) -> Problem:
    title = HTTPStatus(status).phrase
    return Problem.model_construct(title=title, status=status, detail=detail, code=code, **more)


def _response(document: Problem, headers: Mapping[str, str] | None) -> Response:
    retry = {"Retry-After": "5"} if document.status in (429, 503) else {}
    body = json.dumps({name: value for name, value in document if value is not None})
    return Response(body, document.status, {**retry, **(headers or {})}, MEDIA_TYPE)


def problem(status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    return _response(_problem(status, code, detail), headers)


def not_found(kind: str, name: str) -> RomsieveError:
    return RomsieveError(
        "not_found", f"There is no {kind} {name[:80]!r}. Check the id; it may have been deleted."
    )


def _invalid(error: RequestValidationError) -> Problem:
    errors = list(error.errors())
    if errors[0]["type"] == "json_invalid":
        reason = f"{errors[0]['ctx']['error']} at character {errors[0]['loc'][-1]}"
        return _problem(422, "invalid_request", f"The body is not valid JSON ({reason}). Correct it.")
    if errors[0]["loc"] == ("body",) and not isinstance(error.body, dict):
        return _problem(
            422, "invalid_request", "Send a JSON object, with the header Content-Type: application/json."
        )
    located = field_errors({**item, "loc": item["loc"][1:]} for item in errors)
    return _problem(422, "invalid_request", describe(located), errors=located)


def explain(error: Exception) -> Problem:
    error = explained(error)
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        cure = "Free some space on it, or point the service's TMPDIR at a larger one."
        return _problem(503, "storage_full", f"The disk with the service's temporary folder is full. {cure}")
    if isinstance(error, RequestValidationError):
        return _invalid(error)
    if isinstance(error, InputError):
        return _problem(422, error.code, error.message, **error.facts)
    if isinstance(error, RomsieveError):
        return _problem(_STATUSES.get(error.code, 500), error.code, error.message)
    if isinstance(error, HTTPException) and error.status_code == 413:
        return _problem(413, "too_large", error.detail)
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        return _problem(error.status_code, code, f"{error.detail.rstrip('.')}. See /docs for the API.")
    if isinstance(error, RedisError):
        log.warning("Redis is unavailable: %s", error)
        return _problem(503, "redis_unavailable", "The store is not answering. Try again in a few seconds.")
    return _problem(
        500, "internal_error", "romsieve itself failed. Please report the traceback in the API's log."
    )


async def _handle(request: Request, error: Exception) -> Response:
    return _response(explain(error), error.headers if isinstance(error, HTTPException) else None)


def install(app: FastAPI) -> None:
    for kind in (RequestValidationError, RomsieveError, HTTPException, RedisError, Exception):
        app.add_exception_handler(kind, _handle)
