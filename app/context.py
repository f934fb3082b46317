"""What every route is given."""

from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Header, Query, Request
from fastapi.security import HTTPBearer

from app.changes import Changes
from app.problems import Problem
from worker.settings import Settings
from worker.store import Store

# The guard checks keys. This only gives /docs its Authorize button.
BEARER = Depends(HTTPBearer(auto_error=False))
PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {
        "description": "A problem document",
        "content": {"application/problem+json": {"schema": Problem.model_json_schema()}},
    }
    for status in ("4XX", "503")
}


@dataclass(frozen=True)
class Context:
    store: Store
    settings: Settings
    changes: Changes
    owner: str


async def _context(request: Request) -> Context:
    state = request.app.state
    return Context(state.store, state.settings, state.changes, request.state.owner)


async def _idempotency(
    request: Request, idempotency_key: Annotated[str | None, Header(max_length=256)] = None
) -> tuple[str, bytes] | None:
    return (idempotency_key, request.url.path.encode() + await request.body()) if idempotency_key else None


Caller = Annotated[Context, Depends(_context)]
Idempotency = Annotated[tuple[str, bytes] | None, Depends(_idempotency)]
Wait = Annotated[float, Query(ge=0, le=86_400, description="Seconds to wait for the end, at most.")]
