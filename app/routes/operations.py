"""Health checks and metrics."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from app.web.context import Caller
from app.web.problems import problem

router = APIRouter(tags=["operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def liveness() -> dict[str, str]:
    """200 while the API lives. It needs no key."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False, response_model=None)
@router.get("/readyz", response_model=dict[str, str | int])
def readiness(caller: Caller) -> Response | dict[str, str | int]:
    """200 once Redis takes data and a worker is alive, and 503 otherwise. It needs no key."""
    if obstacle := caller.store.operations.obstacle():
        raise obstacle
    workers = len(caller.store.operations.worker_hosts())
    if not workers:
        return problem(
            503, "no_workers", "No worker is alive. Wait for one to start, or run `romsieve worker`."
        )
    return {"status": "ready", "workers": workers}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(request: Request) -> Response:
    """The whole service's jobs, queues, workers and store, for Prometheus."""
    return Response(generate_latest(request.app.state.registry), media_type=CONTENT_TYPE_LATEST)
