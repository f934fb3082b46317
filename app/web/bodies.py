"""JSON bodies. A large one is parsed and checked in a thread, so that it holds up no other request."""

import json
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from core.specs.columns import with_columns

_LARGE_BYTES = 2**14  # which take a few milliseconds to check


async def parsed_json(body: bytes) -> Any:
    """Its tables' long lists become columns, which copies of the request share."""
    if len(body) < _LARGE_BYTES:
        return json.loads(body, object_hook=with_columns)
    # With Python code to call for each number, the parser lets other threads run in between.
    numbers: dict[str, Any] = {"parse_float": lambda text: float(text), "parse_int": lambda text: int(text)}
    return await run_in_threadpool(json.loads, body, object_hook=with_columns, **numbers)


class _Request(Request):
    """FastAPI calls `json`, and validates what it gets. Given an instance, it has nothing left to do."""

    spec: Any
    refusal: RequestValidationError | None = None

    async def json(self) -> Any:
        body = await self.body()
        value = await parsed_json(body)
        if len(body) < _LARGE_BYTES or not isinstance(value, dict):
            return value
        try:
            return await run_in_threadpool(self.spec.model_validate, value)
        except ValidationError as error:
            errors = await run_in_threadpool(error.errors, include_url=False, include_input=False)
            located = [{**item, "loc": ("body", *item["loc"])} for item in errors[:100]]
            self.refusal = RequestValidationError(located, body=value)
            raise


class LargeBodyRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Any]:
        handle: Callable[[Request], Awaitable[Response]] = super().get_route_handler()
        if self.body_field is None:
            return handle
        spec = self.body_field.field_info.annotation

        async def with_large_bodies(original: Request) -> Response:
            request = _Request(original.scope, original.receive)
            request.spec = spec
            try:
                return await handle(request)
            except Exception as error:  # FastAPI turns whatever `json` raises into a bare 400
                raise request.refusal or error from None

        return with_large_bodies
