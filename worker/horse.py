"""The work horse: a process that takes jobs from the queues and runs them, one after another.

It keeps what it has loaded for the next job. It retires whenever a job may have left something behind,
and its worker then forks a fresh one.
"""

import ctypes
import gc
import os
import signal
import sys
import time

import psutil
from redis.exceptions import RedisError

from worker.attempt import Attempt
from worker.processes import die_with_parent, give_way, release_free_memory
from worker.settings import MIB, Settings
from worker.store import Store
from worker.store.database import connect
from worker.store.parts import LoadedParts
from worker.tasks import run_job

STOP_SIGNAL = signal.SIGTERM
REDIS_PATIENCE_SECONDS = 10  # a busy Redis answers sooner; after that it counts as away
_PAUSE_SECONDS = 0.5  # between two looks at a store that is away or full
LOADED_SHARE = 0.25  # of a job's memory limit, for parts that are kept between jobs
_LEFTOVER_SHARE = 0.1  # of that limit: what earlier jobs may leave, at the next job's cost


class Slot(ctypes.Structure):
    """What a horse is doing, in memory that it shares with its worker. `delivery` is 0 between jobs."""

    _fields_ = (
        ("job_id", ctypes.c_char * 64),
        ("delivery", ctypes.c_int64),
        ("started", ctypes.c_double),
        ("spare_bytes", ctypes.c_int64),  # kept for other jobs, and so not counted against this one
    )

    @property
    def running(self) -> tuple[str, int] | None:
        return (self.job_id.decode(), delivery) if (delivery := self.delivery) else None


class Horse:
    def __init__(self, settings: Settings, slot: Slot) -> None:
        self._settings, self._slot = settings, slot
        self._loaded = LoadedParts(LOADED_SHARE * settings.job_memory_mb * MIB)
        self._loaded.on_use = self._note_spare_bytes
        self._store = Store(connect(settings.redis_url, REDIS_PATIENCE_SECONDS), settings, self._loaded)
        self._attempt: Attempt | None = None
        self._stopping, self._found_clear = False, 0.0

    def work(self, worker: int) -> None:
        """In the forked process, which starts with the stop signal blocked."""
        die_with_parent(worker, signal.SIGKILL)
        give_way()
        signal.signal(STOP_SIGNAL, self._stop)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the worker turns it into the stop signal
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [STOP_SIGNAL])
        self._process = psutil.Process()
        self._born_with = self._process.memory_info().rss
        is_fit = True
        while is_fit and not self._stopping and os.getppid() == worker:
            self._loaded.drop_idle()
            try:
                if self._is_obstructed():
                    time.sleep(_PAUSE_SECONDS)
                elif taken := self._store.queues.take():
                    is_fit = self._run(*taken) and self._is_lean()
            except RedisError:  # the worker reports it, and a job that was cut short is recovered
                time.sleep(_PAUSE_SECONDS)

    def _is_obstructed(self) -> bool:
        """No job starts while the disk is full. Asking before each of many short jobs would slow them."""
        if time.monotonic() > self._found_clear + _PAUSE_SECONDS:
            if self._store.operations.obstacle():
                return True
            self._found_clear = time.monotonic()
        return False

    def _run(self, job_id: str, delivery: int) -> bool:
        slot = self._slot
        slot.job_id, slot.started, slot.spare_bytes = job_id.encode(), time.monotonic(), self._loaded.size
        slot.delivery = delivery
        try:
            return run_job(self._store, self._settings, job_id, delivery, self._begin)
        finally:
            slot.delivery, self._attempt = 0, None

    def _begin(self, attempt: Attempt) -> None:
        self._attempt = attempt
        if self._stopping:
            attempt.request_stop()

    def _stop(self, *_: object) -> None:
        self._stopping = True
        if self._attempt:
            self._attempt.request_stop()
        elif not self._slot.running:
            sys.exit()

    def _note_spare_bytes(self) -> None:
        self._slot.spare_bytes = self._loaded.unused_since(self._slot.started)

    def _is_lean(self) -> bool:
        allowed = self._born_with + self._loaded.size + _LEFTOVER_SHARE * self._settings.job_memory_mb * MIB
        if self._process.memory_info().rss > allowed:
            gc.collect()
            release_free_memory()
            return bool(self._process.memory_info().rss <= allowed)
        return True
