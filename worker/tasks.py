"""One delivery of a job, from the queue to its end."""

import contextlib
import json
import logging
import time
from collections.abc import Callable

from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError

from core.errors import RomsieveError
from core.models import catalog
from core.models.problems import PROBLEMS
from core.specs.results import Failure
from worker.attempt import Attempt, HandBack
from worker.derivatives import DerivativeAttempt
from worker.export import ExportAttempt, FmuAttempt, RangesAttempt
from worker.settings import Settings
from worker.store import Store
from worker.store.jobs import Fields, StaleAttemptError
from worker.store.room import DiskFullError, NoRoomError, explained
from worker.without_steps import AttemptWithoutSteps

_ATTEMPTS = {
    None: Attempt,
    "response": AttemptWithoutSteps,
    "modes": AttemptWithoutSteps,
    "export": ExportAttempt,
    "basis": ExportAttempt,
    "ranges": RangesAttempt,
    "fmu": FmuAttempt,
}
_RETRY_SECONDS = 0.1  # short, since a client may be waiting for this job
log = logging.getLogger(__name__)


def run_job(
    store: Store, settings: Settings, job_id: str, delivery: int, begin: Callable[[Attempt], None]
) -> bool:
    """Whether the process is fit for another job. It is not after a fault, nor after a plug-in's code."""
    about, is_sound = {"job_id": job_id}, True
    if (fields := store.jobs.claim(job_id, delivery)) is None:
        return True
    log.info("Job started (delivery %d)", delivery, extra=about)
    try:
        kind = DerivativeAttempt if "derivatives" in fields else _ATTEMPTS[fields.get("analysis")]
        begin(attempt := kind(store, settings, fields))
        attempt.run()
    except HandBack:
        log.info("Job handed back to the queue", extra=about)
        store.database.redis.connection_pool.disconnect()  # a reply may have been left half read
        store.jobs.redeliver(job_id, delivery)
    except StaleAttemptError:
        log.info("Attempt stopped: the job was cancelled, or is with another worker", extra=about)
    except (RedisConnectionError, RedisTimeoutError):
        log.warning("Attempt lost its connection to Redis; the job will be picked up again", extra=about)
    except Exception as error:
        is_sound = isinstance(cause := explained(error), RomsieveError)
        if isinstance(cause, DiskFullError):
            _wait_for_disk(store, job_id, delivery, cause)
        else:
            _fail(store, fields, cause)
    if "study" in fields and fields.get("chain") != "0":  # other studies can wait for the maintenance
        store.studies.advance(fields["study"])
    return is_sound and (fields.get("model") in PROBLEMS or fields.get("model") not in catalog.names())


def _wait_for_disk(store: Store, job_id: str, delivery: int, error: DiskFullError) -> None:
    """The job goes back to the queue as soon as Redis takes that write."""
    log.warning("Job waits: %s", error.message, extra={"job_id": job_id})
    while store.jobs.is_current(job_id, delivery):
        with contextlib.suppress(ResponseError):
            store.jobs.redeliver(job_id, delivery, obstacle=error.message)
        time.sleep(_RETRY_SECONDS)


def _fail(store: Store, fields: Fields, error: Exception) -> None:
    """A job that ran out of room gives up its states, so that it alone bears the shortfall."""
    failure, freeing = _failure(error), []
    if isinstance(error, NoRoomError) and json.loads(fields["request"])["store_states"]:
        failure.message += " The job's states were dropped; its steps so far are kept."
        freeing = store.states.dropping(fields["id"])
    log.warning(
        "Job failed: %s",
        failure.message,
        extra={"job_id": fields["id"]},
        exc_info=error if failure.code == "internal_error" else None,
    )
    store.jobs.end(fields["id"], fields["delivery"], "failed", freeing, failure)


def _failure(error: Exception) -> Failure:
    if isinstance(error, RomsieveError):
        return Failure(code=error.code, message=error.message)
    if isinstance(error, MemoryError):
        return Failure(
            code="memory_limit", message="The worker ran out of memory. Use a smaller model or basis."
        )
    message = f"romsieve itself failed ({type(error).__name__}). Please report the worker's log."
    return Failure(code="internal_error", message=message)
