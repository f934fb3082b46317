"""The default sizes of a service. Together they fit the machine, or the container."""

from dataclasses import dataclass

from worker.horse import LOADED_SHARE
from worker.processes import threads_in_environment
from worker.resources import cores, memory_bytes
from worker.settings import MIB

_MOST_WORKERS = 4  # unless asked for more: they share the memory, and each large job needs much of it
_STORE_SHARE = 0.25  # of the memory
_LAUNCHER_MB, _API_MB = 128, 192  # set aside for those two processes, before the workers share the rest
_LEAST_WORKER_MB = 384  # below this, fewer workers serve better


@dataclass(frozen=True)
class Sizes:
    workers: int
    threads: int
    storage_mb: int
    pooled_memory_mb: float  # for all work horses together

    @property
    def job_memory_mb(self) -> float:
        """What each job can count on, beside the parts that its process keeps loaded for others."""
        return round(self.pooled_memory_mb / max(self.workers, 1) / (1 + LOADED_SHARE))


def sizes(workers: int | None, threads: int | None, storage_mb: int | None, has_api: bool) -> Sizes:
    """Fills in what is None. `storage_mb` is 0 where the store is elsewhere."""
    memory = memory_bytes() / MIB
    storage_mb = int(_STORE_SHARE * memory) if storage_mb is None else storage_mb
    pooled = max(memory - storage_mb - _LAUNCHER_MB - _API_MB * has_api, memory / 4)
    if workers is None:
        workers = max(1, min(cores(), _MOST_WORKERS, int(pooled // _LEAST_WORKER_MB)))
    threads = threads or min(cores(), threads_in_environment() or max(1, cores() // max(workers, 1)))
    return Sizes(workers, threads, storage_mb, pooled)
