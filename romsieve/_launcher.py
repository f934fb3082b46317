"""`romsieve serve` and `romsieve worker`."""

import contextlib
import os
import socket
import time
from pathlib import Path

import httpx
from pydantic import ValidationError
from redis.exceptions import AuthenticationError, BusyLoadingError, RedisError

from app.web.guard import is_loopback, owner_of
from core.errors import RomsieveError
from core.specs.base import field_errors
from romsieve._errors import ServiceError
from romsieve._sizing import Sizes, sizes
from romsieve._supervisor import Child, Supervisor
from romsieve._valkey import embedded_valkey
from worker import logs
from worker.processes import numerics_environment, python_module
from worker.settings import PREFIX, Settings
from worker.store import Store
from worker.store.database import Database, connect

_REDIS_WAIT_SECONDS = 20  # a Redis that starts with us may still be loading its data
_DEMO = ["run", "--model", "fitzhugh_nagumo", "--compare", "--set", "store_states=true", "--every", "25"]


def serve(
    port: int,
    data_dir: Path,
    workers: int | None,
    threads: int | None,
    storage_mb: int | None,
    anonymous: bool,
    demo: bool,
) -> None:
    """The other settings are in the environment, which the children inherit."""
    settings = _settings()
    if not (is_loopback(settings.host) or settings.api_keys or anonymous):
        raise ServiceError(
            f"On {settings.host}, anyone who can reach this machine could use the service. "
            "Set ROMSIEVE_API_KEYS, or pass --allow-anonymous."
        )
    size = sizes(workers, threads, 0 if settings.redis_url else storage_mb, has_api=True)
    with _listen(settings.host, port) as listener, contextlib.ExitStack() as stack:
        valkey, keeper = None, None
        if not settings.redis_url:
            valkey, keeper = stack.enter_context(embedded_valkey(data_dir, size.storage_mb))
        supervisor = stack.enter_context(Supervisor(keeper.tend if keeper else lambda: None))
        if valkey:
            supervisor.add(valkey)
        _await_redis(supervisor, valkey, data_dir)
        _prepare_store(settings, is_embedded=bool(valkey))
        api = Child(
            "API",
            [*python_module("app"), str(listener.fileno())],
            numerics_environment(1),
            [listener.fileno()],
        )
        supervisor.add(api, *_workers(size))
        host, port = listener.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        _await_api(supervisor, url + ("/readyz" if size.workers else "/healthz"))
        if not supervisor.stopping:
            print(
                f"romsieve is ready at {url} with {size.workers} worker(s). Open that for the dashboard, "
                f"or {url}/docs for the API.",
                flush=True,
            )
        if demo and not supervisor.stopping:
            key = {PREFIX + "API_KEY": next(iter(settings.api_keys), "")}
            supervisor.add(
                Child("demo", [*python_module("romsieve"), *_DEMO], {PREFIX + "URL": url, **key}, once=True)
            )
        while not supervisor.stopping:
            supervisor.tend()


def work(workers: int, threads: int | None) -> None:
    _settings()
    with Supervisor() as supervisor:
        _await_redis(supervisor, None, Path())
        supervisor.add(*_workers(sizes(workers, threads, 0, has_api=False)))
        while not supervisor.stopping:
            supervisor.tend()


def _settings() -> Settings:
    logs.configure()
    try:
        return Settings.from_environment()
    except ValidationError as error:
        found = (f"{PREFIX}{e['field'].upper()}: {e['message']}" for e in field_errors(error.errors()))
        raise ServiceError(" ".join(found)) from None


def _workers(size: Sizes) -> list[Child]:
    environment = {**numerics_environment(size.threads), PREFIX + "API_KEYS": ""}
    if not os.environ.get(PREFIX + "JOB_MEMORY_MB"):
        environment[PREFIX + "JOB_MEMORY_MB"] = str(size.job_memory_mb)
        environment[PREFIX + "POOLED_MEMORY_MB"] = str(size.pooled_memory_mb)
    return [Child("worker", python_module("worker"), environment) for _ in range(size.workers)]


def _listen(host: str, port: int) -> socket.socket:
    """Bound here, so that a taken port is a plain error, and a restarted API keeps its place."""
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise ServiceError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _await_redis(supervisor: Supervisor, valkey: Child | None, data_dir: Path) -> None:
    deadline = time.monotonic() + _REDIS_WAIT_SECONDS
    while not supervisor.stopping:
        try:
            with connect(os.environ[PREFIX + "REDIS_URL"]) as redis:
                return Database(redis).check_format()
        except RomsieveError as error:
            raise ServiceError(error.message) from None
        except ValueError:
            raise ServiceError(
                "--redis-url is malformed. Write it like redis://:password@host:6379/0."
            ) from None
        except RedisError as error:
            if valkey and not valkey.alive:
                raise ServiceError(
                    f"The embedded Valkey did not start. See {data_dir / 'valkey.log'}."
                ) from None
            waited_out = time.monotonic() > deadline and not isinstance(error, BusyLoadingError)
            if waited_out or isinstance(error, AuthenticationError):
                raise ServiceError(f"Cannot use Redis 7 or later at --redis-url: {error}") from None
        time.sleep(0.05)
    return None


def _prepare_store(settings: Settings, is_embedded: bool) -> None:
    with contextlib.suppress(RedisError), connect(os.environ[PREFIX + "REDIS_URL"]) as redis:
        store = Store(redis)
        if not is_embedded:  # its data may have come from an embedded one
            store.operations.forget_disk()
        store.queues.announce(owner_of(key.encode()) for key in settings.api_keys)


def _await_api(supervisor: Supervisor, url: str) -> None:
    with httpx.Client(trust_env=False, timeout=0.5) as http:
        while not supervisor.stopping:
            with contextlib.suppress(httpx.TransportError):
                # On a full disk it serves all the same, so that results can be read and deleted.
                if (answer := http.get(url)).is_success or "storage_full" in answer.text:
                    return
            supervisor.tend()
