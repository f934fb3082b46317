"""A worker: it keeps one work horse alive, vouches for that horse's job, and holds the job to its limits."""

import contextlib
import logging
import multiprocessing
import os
import secrets
import signal
import socket
import time
from collections.abc import Iterator

import psutil
from redis.exceptions import RedisError

from core.specs.results import Failure
from worker.folders import remove_abandoned_folders
from worker.horse import STOP_SIGNAL, Horse, Slot
from worker.maintenance import Maintenance
from worker.settings import MIB, Settings
from worker.store import Store
from worker.store.room import explained

_WATCH_SECONDS = 0.25  # between two looks at the job's memory, its time, and whether it is still wanted
_HAND_BACK_SECONDS = 8  # for a last checkpoint; less than the 10 s after which Docker kills by default
_FORK = multiprocessing.get_context("fork")
log = logging.getLogger(__name__)


class SupervisedWorker:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._name = f"{secrets.token_hex(16)}@{socket.gethostname()}"
        self._maintenance = Maintenance(store, settings)
        self._horse: multiprocessing.process.BaseProcess | None = None
        self._stop_deadline: float | None = None
        self._is_cut_off = False

    def work(self) -> None:
        """Until it is told to stop."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        while not self._stop_deadline:
            remove_abandoned_folders("fmu")
            self._run_horse()
        with self._despite_redis():
            self._store.operations.forget_worker(self._name)

    def _stop(self, *_: object) -> None:
        self._stop_deadline = self._stop_deadline or time.monotonic() + _HAND_BACK_SECONDS
        if self._horse:
            self._horse.terminate()

    def _run_horse(self) -> None:
        slot, was_put_down = _FORK.RawValue(Slot), False
        horse = _FORK.Process(target=Horse(self._settings, slot).work, args=(os.getpid(),))
        # Held back until this process knows its horse, and until the horse can hand its job back.
        signal.pthread_sigmask(signal.SIG_BLOCK, [STOP_SIGNAL])
        horse.start()
        self._horse = horse
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [STOP_SIGNAL])
        if self._stop_deadline:
            horse.terminate()
        try:
            while horse.is_alive():
                is_overdue = time.monotonic() > (self._stop_deadline or float("inf"))
                if is_overdue or self._must_go(slot):
                    horse.kill()
                    was_put_down = True
                self._do_chores(slot)
                horse.join(_WATCH_SECONDS)
        finally:
            horse.kill()
        if running := slot.running:
            self._requeue(*running, None if was_put_down else horse.exitcode or 1)
        if (horse.exitcode or 0) > 0:  # a fault that may well come again at once
            time.sleep(_WATCH_SECONDS)

    def _must_go(self, slot: Slot) -> bool:
        """Whether the horse is still at a job that is over: cancelled, past a limit, or taken elsewhere."""
        jobs = self._store.jobs
        if running := slot.running:
            with self._despite_redis():
                if (failure := self._exceeded_limit(slot)) and jobs.end(*running, "failed", failure=failure):
                    log.warning("Job failed: %s", failure.message, extra={"job_id": running[0]})
                if not jobs.is_current(*running):
                    # Mostly the horse is just leaving the job, and then it keeps what it has loaded.
                    time.sleep(0 if failure else _WATCH_SECONDS)
                    return slot.running == running
        return False

    def _do_chores(self, slot: Slot) -> None:
        if self._maintenance.is_due:
            with self._despite_redis():
                if running := slot.running:
                    self._store.jobs.renew(*running)
                self._store.operations.note_worker(self._name)
                self._maintenance.run()
                self._is_cut_off = False

    def _exceeded_limit(self, slot: Slot) -> Failure | None:
        settings, memory = self._settings, 0
        assert self._horse is not None
        with contextlib.suppress(psutil.Error):
            memory = psutil.Process(self._horse.pid).memory_info().rss - slot.spare_bytes
        if memory > settings.job_memory_mb * MIB and not self._pool_has_room():
            code, limit = "memory_limit", f"memory limit of {settings.job_memory_mb:g} MB"
            cure = "Use a smaller model, basis or training run, or raise ROMSIEVE_JOB_MEMORY_MB "
            cure += "(under Compose, ROMSIEVE_WORKER_MEMORY)"
        elif time.monotonic() > slot.started + settings.job_seconds:
            code, limit = "time_limit", f"time limit of {settings.job_seconds:g} s"
            cure = "Take fewer steps or a looser tolerance, or raise ROMSIEVE_JOB_SECONDS"
        else:
            return None
        [[step]] = self._store.jobs.peek([slot.job_id.decode()], "step")
        return Failure(code=code, message=f"The job passed the {limit} after step {step}. {cure}.")

    def _pool_has_room(self) -> bool:
        """Whether all the launcher's work horses together keep within the memory that they share."""
        total = 0
        for child in psutil.Process(os.getppid()).children():
            with contextlib.suppress(psutil.Error):
                total += sum(process.memory_info().rss for process in child.children())
        return 0 < total <= self._settings.pooled_memory_mb * MIB

    def _requeue(self, job_id: str, delivery: int, exit_code: int | None) -> None:
        """Without an `exit_code`, this worker ended the horse itself, which does not count as a crash."""
        how = exit_code and (f"signal {-exit_code}" if exit_code < 0 else "an error")
        with self._despite_redis():
            crash = f"its process was ended by {how}" if how else None
            if self._store.jobs.redeliver(job_id, delivery, crash) and how:
                log.warning("Job's process was ended by %s", how, extra={"job_id": job_id})

    @contextlib.contextmanager
    def _despite_redis(self) -> Iterator[None]:
        """A worker outlasts a Redis that is away or takes no writes, and says so once."""
        try:
            yield
        except RedisError as error:
            if not self._is_cut_off:
                log.error("The worker cannot use Redis, and waits until it can: %s", explained(error))
            self._is_cut_off = True
