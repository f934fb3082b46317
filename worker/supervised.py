"""RQ's forking worker, with quick heartbeats, limits on each job, and a hand-back on SIGTERM."""

import contextlib
import logging
import os
import signal
import time
from typing import Any

import psutil
from rq import Queue, Worker
from rq.executions import Execution
from rq.job import Job

from core.specs.results import Failure
from worker.maintenance import Maintenance
from worker.processes import die_with_parent
from worker.settings import MIB, Settings
from worker.store import Store
from worker.tasks import STOP_SIGNAL

_HEARTBEAT_SECONDS = 6  # RQ's default of over a minute would leave an abandoned job unnoticed that long
_HAND_BACK_SECONDS = 8
_RQ_CLEANING_SECONDS = 30
log = logging.getLogger(__name__)


class SupervisedWorker(Worker):
    def __init__(self, store: Store, settings: Settings) -> None:
        super().__init__(
            list(store.jobs.queues.values()),
            connection=store.database.redis,
            serializer="json",
            worker_ttl=16,  # RQ waits on the queue for this less 15 s
            job_monitoring_interval=1,
            work_horse_killed_handler=self._horse_killed,
        )
        self._store, self._settings = store, settings
        self._maintenance = Maintenance(store, settings)
        self._rq_cleaned = self._job_started = 0.0
        self._stop_deadline: float | None = None

    def get_heartbeat_ttl(self, job: Job, working_time: float = 0.0) -> int:
        return _HEARTBEAT_SECONDS

    @property
    def should_run_maintenance_tasks(self) -> bool:
        return self._maintenance.is_due

    def run_maintenance_tasks(self) -> None:
        self._store.operations.note_worker(f"{self.name}@{self.hostname}")
        self._maintenance.run()
        if time.monotonic() > self._rq_cleaned + _RQ_CLEANING_SECONDS:
            self._rq_cleaned = time.monotonic()
            super().run_maintenance_tasks()  # type: ignore[no-untyped-call]

    def fork_work_horse(self, job: Job, queue: Queue) -> None:
        self._job_started = time.monotonic()
        # Held back until the parent knows the horse's pid, and until the horse can hand its job back.
        signal.pthread_sigmask(signal.SIG_BLOCK, [STOP_SIGNAL])
        super().fork_work_horse(job, queue)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [STOP_SIGNAL])
        if self._stop_deadline:
            self._signal_horse(STOP_SIGNAL)

    def main_work_horse(self, job: Job, queue: Queue) -> None:
        assert self.pid is not None
        die_with_parent(self.pid, signal.SIGKILL)
        os.nice(5)  # the API and Redis come first
        super().main_work_horse(job, queue)

    def maintain_heartbeats(self, job: Job, execution: Execution) -> None:
        super().maintain_heartbeats(job, execution)
        job_id, delivery = job.args
        jobs = self._store.jobs
        if failure := self._exceeded_limit(job_id):
            log.warning("Job failed: %s", failure.message, extra={"job_id": job_id})
            jobs.end(job_id, delivery, "failed", failure=failure)
        elif self._stop_deadline and time.monotonic() > self._stop_deadline:
            jobs.redeliver(job_id, delivery)
        if not jobs.is_current(job_id, delivery):
            self._signal_horse(signal.SIGKILL)
        self.run_maintenance_tasks()

    def _exceeded_limit(self, job_id: str) -> Failure | None:
        settings, memory = self._settings, 0
        with contextlib.suppress(psutil.Error):
            memory = psutil.Process(self.horse_pid).memory_info().rss
        if memory > settings.job_memory_mb * MIB:
            code, limit = "memory_limit", f"memory limit of {settings.job_memory_mb:g} MB"
            cure = "Use a smaller model, basis or training run, or raise ROMSIEVE_JOB_MEMORY_MB"
        elif time.monotonic() > self._job_started + settings.job_seconds:
            code, limit = "time_limit", f"time limit of {settings.job_seconds:g} s"
            cure = "Take fewer steps or a looser tolerance, or raise ROMSIEVE_JOB_SECONDS"
        else:
            return None
        [[step]] = self._store.jobs.peek([job_id], "step")
        return Failure(code=code, message=f"The job passed the {limit} after step {step}. {cure}.")

    def _horse_killed(self, job: Job, pid: int, status: int, usage: Any) -> None:
        job_id, delivery = job.args
        how = f"signal {os.WTERMSIG(status)}" if status and os.WIFSIGNALED(status) else "an error"
        if self._store.jobs.redeliver(job_id, delivery, f"its process was ended by {how}"):
            log.warning("Job's process was ended by %s", how, extra={"job_id": job_id})

    def handle_warm_shutdown_request(self) -> None:
        self._stop_deadline = time.monotonic() + _HAND_BACK_SECONDS
        self._signal_horse(STOP_SIGNAL)

    def _signal_horse(self, number: int) -> None:
        if self.horse_pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.horse_pid, number)

    def teardown(self) -> None:
        if not self.is_horse:
            self._signal_horse(signal.SIGKILL)
            self._store.operations.forget_worker(f"{self.name}@{self.hostname}")
        super().teardown()  # type: ignore[no-untyped-call]
