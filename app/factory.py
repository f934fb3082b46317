"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry

from app import problems
from app.changes import Changes
from app.context import BEARER, PROBLEMS
from app.guard import Guard
from app.metrics import StoreCollector, Timing
from app.routes import models, operations, roms, simulations, steps, studies
from worker.settings import Settings
from worker.store import Store
from worker.store.database import connect

_STATIC = Path(__file__).parent / "static"


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.changes.start()
    yield


def create_app(settings: Settings) -> FastAPI:
    summary = "Reduced-order models that repair themselves, so that every step meets your tolerance."
    app = FastAPIOffline(
        title="romsieve", summary=summary, version=version("romsieve"), lifespan=_lifespan, redoc_url=None
    )
    store, registry = Store(connect(settings.redis_url)), CollectorRegistry()
    registry.register(StoreCollector(store))
    app.state.store, app.state.settings, app.state.registry = store, settings, registry
    app.state.changes = Changes(store)
    problems.install(app)
    app.add_middleware(Guard, settings=settings)
    app.add_middleware(Timing, registry=registry)
    for resource in (simulations, steps, studies, models, roms, operations):
        app.include_router(
            resource.router, dependencies=[BEARER] if settings.api_keys else [], responses=PROBLEMS
        )
    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    def dashboard() -> FileResponse:
        policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
        return FileResponse(_STATIC / "index.html", headers={"Content-Security-Policy": policy})

    return app
