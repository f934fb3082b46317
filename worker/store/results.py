"""What a job finds beside any steps: one packed value, which counts from the job's success."""

from collections.abc import Sequence

from core.packing import Packable, pack, unpack
from core.specs.simulation import SimulationRequest
from worker.store import keys, room
from worker.store.database import Command, Database
from worker.store.jobs import Jobs, dropping_result

_HEADER_BYTES = 4096  # of a packed result, beside its names


def response_bytes(frequencies: int, outputs: Sequence[str], inputs: Sequence[str]) -> int:
    """The room that a frequency response takes."""
    names = sum(4 * len(names) * max(map(len, names), default=0) for names in (outputs, inputs))
    return 8 * frequencies + (16 * frequencies + 8) * len(outputs) * len(inputs) + names + _HEADER_BYTES


def modes_bytes(count: int, size: int) -> int:
    """The room for modes. The complex shapes of a first-order model must find as much again as they end."""
    return count * (8 * size + 40) + _HEADER_BYTES


def derivative_bytes(request: SimulationRequest, outputs: Sequence[str]) -> int:
    """The room for a run's sensitivities, and for its fit beside the measurements."""
    steps, slopes = request.problem.time.steps or 0, len(outputs) * len(request.sensitivities)
    names = sum(4 * len(own) * max(map(len, own), default=0) for own in (outputs, request.sensitivities))
    tables = request.fit.measured.values() if request.fit else ()
    fit = sum(24 * len(table.times) + _HEADER_BYTES for table in tables)
    return fit + (8 * (steps + 1) * (slopes + 1) + names + _HEADER_BYTES if slopes else 0)


class Results:
    def __init__(self, database: Database, jobs: Jobs) -> None:
        self._database, self._jobs = database, jobs

    def write(self, job_id: str, delivery: int, value: Packable) -> list[Command]:
        """A chunk at a time, so that Redis serves others too. Returns the commands that make it readable."""
        key, job, written = keys.job_part(job_id, "result"), keys.job(job_id), 0
        self._jobs.write(job_id, delivery, dropping_result(job_id))
        for index, chunk in enumerate(pack(value)):
            size, storing = len(chunk), ("HSET", key, index, memoryview(chunk))
            commands = [room.spend(job, size), storing, ("HINCRBY", job, "result_bytes", size)]
            # A write that is repeated after a lost reply must not spend twice.
            self._jobs.write(job_id, delivery, commands, [(job, "result_bytes", written or "")])
            written += size
        return [("HSET", key, "bytes", written)]

    def read(self, job_id: str) -> Packable | None:
        key = keys.job_part(job_id, "result")
        total = self._database.redis.hget(key, "bytes")
        buffer = self._database.read_chunks(key, int(total)) if total else None
        return unpack(buffer) if buffer else None
