"""The name of every key."""

_ROOT = "romsieve:"

FORMAT = _ROOT + "format"
CHANGED = _ROOT + "changed"  # a channel: the id of each job or study that has news
ACTIVE_JOBS = _ROOT + "active"  # job id -> delivery number, for each job that is queued or running
ACTIVE_STUDIES = _ROOT + "active-studies"
ENDED = _ROOT + "ended"  # ids of jobs and studies, by the time they ended
CACHE = _ROOT + "cache"  # bundles that can be built again, by the time of their last use
ORPHANS = _ROOT + "orphans"  # bundles to remove once nothing holds them
WORKERS = _ROOT + "workers"
COUNTERS = _ROOT + "counters"  # for the metrics, and the totals of the ledger of room

ANONYMOUS = "local"  # the owner of all that is stored without keys
QUEUES = ("romsieve-jobs", "romsieve-studies")


def queue(owner: str, in_study: bool) -> str:
    return QUEUES[in_study] + ("" if owner == ANONYMOUS else f".{owner}")


def queue_owner(name: str) -> str | None:
    """None for a queue of another program."""
    kind, _, owner = name.partition(".")
    return owner or ANONYMOUS if kind in QUEUES else None


def job(job_id: str) -> str:
    return f"{_ROOT}job:{job_id}"


def export_id(source_id: str, with_basis: bool, order: int | None = None) -> str:
    """The id of the job that makes a job's or a study's export. No list shows it, and no route takes it."""
    return f"{'basis' if with_basis else 'export'}{f'-{order}' if order else ''}-of-{source_id}"


def fmu_id(export: str) -> str:
    return f"fmu-of-{export}"


def ending(job_id: str) -> str:
    """No key, but the message on `CHANGED` for those who wait only for the job's end."""
    return f"{job_id} ended"


def job_part(job_id: str, part: str) -> str:
    """`steps`, `states`, `checkpoint`, `handover`, `holds`, `start`, `last`, `result`, `exports` or `tables`.

    A study has the last two too.
    """
    return f"{_ROOT}{part}:{job_id}"


def study(study_id: str) -> str:
    return f"{_ROOT}study:{study_id}"


def study_pending(study_id: str) -> str:
    return f"{_ROOT}pending:{study_id}"


def lineage(owner: str, name: str) -> str:
    return f"{_ROOT}lineage:{owner}:{name}"


def reused(name: str) -> str:
    return f"{_ROOT}shelf:{name}"


def evaluations(owner: str) -> str:
    return f"{_ROOT}evaluations:{owner}"


def index(kind: str, owner: str) -> str:
    return f"{_ROOT}index:{kind}:{owner}"


def record(kind: str, owner: str, name: str) -> str:
    return f"{_ROOT}{kind}:{owner}:{name}"


def bundle(name: str) -> str:
    return f"{_ROOT}bundle:{name}"


def holders(name: str) -> str:
    return f"{_ROOT}holders:{name}"


def chunks(token: str) -> str:
    return f"{_ROOT}chunks:{token}"


def building(name: str) -> str:
    return f"{_ROOT}building:{name}"


def idempotency(owner: str, digest: str) -> str:
    return f"{_ROOT}idempotency:{owner}:{digest}"
