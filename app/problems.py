"""Every error, as an RFC 9457 problem document."""

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from redis.exceptions import OutOfMemoryError, RedisError
from starlette.exceptions import HTTPException

from core.errors import InputError, RomsieveError
from core.specs.base import describe, field_errors
from worker.store.database import storage_full

MEDIA_TYPE = "application/problem+json"
_STATUSES = {"not_found": 404, "conflict": 409, "unknown_format": 409, "queue_full": 429, "storage_full": 503}
log = logging.getLogger(__name__)


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    code: str
    errors: list[dict[str, str]] | None = None


def problem(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None, **more: Any
) -> Response:
    document = Problem.model_construct(
        title=HTTPStatus(status).phrase, status=status, detail=detail, code=code, **more
    )
    retry = {"Retry-After": "5"} if status in (429, 503) else {}
    body = json.dumps({name: value for name, value in document if value is not None})
    return Response(body, status, {**retry, **(headers or {})}, MEDIA_TYPE)


def not_found(kind: str, name: str) -> RomsieveError:
    return RomsieveError(
        "not_found", f"There is no {kind} {name[:80]!r}. Check the id; it may have been deleted."
    )


def _invalid(request: Request, error: RequestValidationError) -> Response:
    errors = list(error.errors())
    if errors[0]["type"] == "json_invalid":
        reason = f"{errors[0]['ctx']['error']} at character {errors[0]['loc'][-1]}"
        return problem(422, "invalid_request", f"The body is not valid JSON ({reason}). Correct it.")
    if errors[0]["loc"] == ("body",) and not isinstance(error.body, dict):
        return problem(
            422, "invalid_request", "Send a JSON object, with the header Content-Type: application/json."
        )
    located = field_errors({**item, "loc": item["loc"][1:]} for item in errors)
    return problem(422, "invalid_request", describe(located), errors=located)


async def _handle(request: Request, error: Exception) -> Response:
    error = (
        storage_full() if isinstance(error, OutOfMemoryError) or "OOM command" in str(error)[:300] else error
    )
    if isinstance(error, RequestValidationError):
        return _invalid(request, error)
    if isinstance(error, RomsieveError):
        status = 422 if isinstance(error, InputError) else _STATUSES.get(error.code, 500)
        return problem(status, error.code, error.message)
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        return problem(
            error.status_code, code, f"{error.detail.rstrip('.')}. See /docs for the API.", error.headers
        )
    if isinstance(error, RedisError):
        log.warning("Redis is unavailable: %s", error)
        return problem(503, "redis_unavailable", "The store is not answering. Try again in a few seconds.")
    return problem(
        500, "internal_error", "romsieve itself failed. Please report the traceback in the API's log."
    )


def install(app: FastAPI) -> None:
    for kind in (RequestValidationError, RomsieveError, HTTPException, RedisError, Exception):
        app.add_exception_handler(kind, _handle)
