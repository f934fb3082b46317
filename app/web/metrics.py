"""Prometheus metrics: this process's requests, and the whole service's state from Redis."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from redis.exceptions import RedisError
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from core.specs.results import ENDED
from worker.store import Store
from worker.store.keys import QUEUES


class StoreCollector(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        try:
            metrics, is_up = list(self._from_redis()), not self._store.operations.obstacle()
            free = max(0, self._store.database.free_room().free) if is_up else 0
        except RedisError:
            metrics, is_up, free = [], False, 0
        yield GaugeMetricFamily("romsieve_redis_up", "Whether Redis answers and takes data", is_up)
        yield GaugeMetricFamily("romsieve_free_bytes", "Room for new work", free)
        yield from metrics

    def _from_redis(self) -> Iterator[Metric]:
        store, operations = self._store, self._store.operations
        counters = operations.counters()
        ended = CounterMetricFamily("romsieve_jobs", "Jobs that have ended", labels=["status"])
        for status in ENDED:
            ended.add_metric([status], counters.get(status, 0))
        queued = GaugeMetricFamily("romsieve_queued_jobs", "Jobs that wait for a worker", labels=["queue"])
        for in_study, name in enumerate(QUEUES):
            queued.add_metric([name], sum(queue.count for queue in store.queues.all(bool(in_study))))
        yield from (ended, queued)
        yield CounterMetricFamily("romsieve_steps", "Steps published", counters.get("steps", 0))
        yield CounterMetricFamily(
            "romsieve_recoveries", "Jobs requeued after a crash", counters.get("recoveries", 0)
        )
        yield GaugeMetricFamily(
            "romsieve_unfinished_jobs", "Jobs queued or running", operations.unfinished_jobs()
        )
        yield GaugeMetricFamily(
            "romsieve_workers", "Workers with a recent heartbeat", len(operations.worker_hosts())
        )
        yield GaugeMetricFamily("romsieve_redis_bytes", "Memory that Redis uses", operations.memory_bytes())
        yield GaugeMetricFamily(
            "romsieve_promised_bytes", "Room kept for unfinished jobs", counters.get("promised", 0)
        )
        cached = sum(size for _, size in store.bundles.cache_entries())
        yield GaugeMetricFamily("romsieve_cache_bytes", "Cached ROMs, trees and solves", cached)


class Timing:
    """Times each request up to its response's headers, so that a long stream counts as a quick answer."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._seconds = Histogram(
            "romsieve_http_request_seconds", "Time to respond", ["operation", "status"], registry=registry
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()

        async def timed(message: Message) -> None:
            if message["type"] == "http.response.start":
                operation = getattr(scope.get("endpoint"), "__name__", "none")
                self._seconds.labels(operation, message["status"]).observe(time.perf_counter() - started)
            await send(message)

        await self._app(scope, receive, timed)
