"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry

from app import dashboard, openapi
from app.routes import (
    derivatives,
    exports,
    meshes,
    models,
    modes,
    operations,
    pictures,
    regions,
    responses,
    roms,
    simulations,
    states,
    steps,
    studies,
    sweeps,
    tables,
    umbridge,
)
from app.web import problems
from app.web.changes import Changes
from app.web.context import BEARER
from app.web.guard import UMBRIDGE, Guard
from app.web.metrics import StoreCollector, Timing
from worker.folders import remove_abandoned_folders
from worker.settings import Settings
from worker.store import Store
from worker.store.database import connect

_RESOURCES = (
    simulations,
    steps,
    states,
    meshes,
    responses,
    modes,
    derivatives,
    exports,
    pictures,
    studies,
    sweeps,
    models,
    regions,
    tables,
    roms,
    operations,
)


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    remove_abandoned_folders("upload")
    app.state.changes.start()
    yield


def create_app(settings: Settings) -> FastAPI:
    app = FastAPIOffline(None, None, version=version("romsieve"), lifespan=_lifespan, **openapi.ABOUT)
    store, registry = Store(connect(settings.redis_url), settings), CollectorRegistry()
    registry.register(StoreCollector(store))
    app.state.store, app.state.settings, app.state.registry = store, settings, registry
    app.state.changes = Changes(store)
    problems.install(app)
    app.add_middleware(Guard, settings=settings, umbridge_paths=umbridge.PATHS)
    app.add_middleware(Timing, registry=registry)
    keyed = [BEARER] if settings.api_keys else []
    for resource in _RESOURCES:
        app.include_router(resource.router, dependencies=keyed)
    app.include_router(umbridge.router, prefix=UMBRIDGE, dependencies=keyed)
    app.include_router(umbridge.router, include_in_schema=False)  # its C++ client takes no path
    dashboard.install(app)
    openapi.install(app)
    return app
