"""The RQ task."""

import logging
import signal

from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import OutOfMemoryError
from redis.exceptions import TimeoutError as RedisTimeoutError
from rq import get_current_job

from core.errors import RomsieveError
from core.specs.results import Failure
from worker.attempt import Attempt, HandBack
from worker.settings import Settings
from worker.store import Store
from worker.store.database import storage_full
from worker.store.jobs import StaleAttemptError

STOP_SIGNAL = signal.SIGTERM
log = logging.getLogger(__name__)


def run_job(job_id: str, delivery: int) -> None:
    rq_job = get_current_job()
    assert rq_job is not None
    store, about = Store(rq_job.connection), {"job_id": job_id}
    fields = store.jobs.fields(job_id)
    if fields is None or fields["delivery"] != str(delivery):
        return
    log.info("Job started (delivery %d)", delivery, extra=about)
    try:
        attempt = Attempt(store, Settings.from_environment(), fields)
        signal.signal(STOP_SIGNAL, lambda *_: attempt.request_stop())
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [STOP_SIGNAL])
        attempt.run()
    except HandBack:
        log.info("Job handed back to the queue", extra=about)
        rq_job.connection.connection_pool.disconnect()  # a reply may have been left half read
        store.jobs.redeliver(job_id, delivery)
    except StaleAttemptError:
        log.info("Attempt stopped: the job was cancelled, or is with another worker", extra=about)
    except (RedisConnectionError, RedisTimeoutError):
        log.warning("Attempt lost its connection to Redis; the job will be picked up again", extra=about)
    except Exception as error:
        failure = _failure(error)
        log.warning("Job failed: %s", failure.message, extra=about, exc_info=failure.code == "internal_error")
        store.jobs.end(job_id, delivery, "failed", failure=failure)
    if "study" in fields:
        store.studies.advance(fields["study"])


def _failure(error: Exception) -> Failure:
    if isinstance(error, OutOfMemoryError):
        error = storage_full()
    if isinstance(error, RomsieveError):
        return Failure(code=error.code, message=error.message)
    if isinstance(error, MemoryError):
        return Failure(
            code="memory_limit", message="The worker ran out of memory. Use a smaller model or basis."
        )
    message = f"romsieve itself failed ({type(error).__name__}). Please report the worker's log."
    return Failure(code="internal_error", message=message)
