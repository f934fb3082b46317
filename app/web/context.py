"""What every route is given."""

from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Header, Path, Query, Request
from fastapi.security import HTTPBearer

from app.web.changes import Changes
from worker.settings import Settings
from worker.store import Store
from worker.store.records import Record, Records

# The guard checks keys. This only gives /docs its Authorize button.
BEARER = Depends(HTTPBearer(auto_error=False, description="One of the service's ROMSIEVE_API_KEYS."))


@dataclass(frozen=True)
class Context:
    store: Store
    settings: Settings
    changes: Changes
    owner: str
    _records: dict[tuple[Records, str], Record | None] = field(default_factory=dict)

    def record(self, records: Records, name: str) -> Record | None:
        """The caller's model or ROM, read once for this request however many runs name it."""
        if (records, name) not in self._records:
            self._records[records, name] = records.get(self.owner, name)
        return self._records[records, name]


async def _context(request: Request) -> Context:
    state = request.app.state
    return Context(state.store, state.settings, state.changes, request.state.owner)


async def _idempotency(
    request: Request,
    idempotency_key: Annotated[
        str | None,
        Header(
            max_length=256,
            description="For 24 hours, the same key and body give the first answer, and queue nothing new.",
        ),
    ] = None,
) -> tuple[str, bytes] | None:
    return (idempotency_key, request.url.path.encode() + await request.body()) if idempotency_key else None


Caller = Annotated[Context, Depends(_context)]
Idempotency = Annotated[tuple[str, bytes] | None, Depends(_idempotency)]
Wait = Annotated[float, Query(ge=0, le=86_400, description="Seconds to wait for the end, at most.")]
Brief = Annotated[
    bool, Query(description='For polling: `{"stored": HASH}` stands for each long list, such as a table.')
]
JobId = Annotated[str, Path(description="The `id` that `POST /v1/simulations` returned.")]
StudyId = Annotated[str, Path(description="The `id` that `POST /v1/studies` returned.")]
