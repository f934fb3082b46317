"""The RQ queues. Each key has two: one for single jobs, and one for the runs of its studies.

A worker serves the keys in turn, so that one key's backlog holds up no other. Within a key, single jobs
come first.
"""

import time
from collections.abc import Iterable
from typing import Any

from rq import Queue
from rq.exceptions import DequeueTimeout
from rq.job import Job

from worker.store import keys
from worker.store.database import Command

_TASK = "worker.tasks.run_job"
_WAIT_SECONDS = 1  # also how soon a waiting worker learns of a new key's queues


def rq_id(job_id: str, delivery: int | str) -> str:
    return f"{job_id}-{delivery}"


class Queues:
    def __init__(self, redis: Any) -> None:
        self._redis = redis
        self._known: dict[str, Queue] = {}
        self._turns: list[str] = []  # the owners; the one that was served last stands last
        self._listed = -float("inf")

    def of(self, owner: str, in_study: bool) -> Queue:
        name = keys.queue(owner, in_study)
        if name not in self._known:  # each Queue asks for the server's version once
            self._known[name] = Queue(name, connection=self._redis, serializer="json")
        return self._known[name]

    def announce(self, owners: Iterable[str]) -> None:
        """Lets workers listen for these keys before their first job."""
        for owner in owners:
            self._redis.sadd(Queue.redis_queues_keys, self.of(owner, False).key)

    def owners(self) -> set[str]:
        named = (keys.queue_owner(queue.name) for queue in Queue.all(self._redis))
        return {keys.ANONYMOUS, *filter(None, named)}

    def all(self, in_study: bool) -> list[Queue]:
        return [self.of(owner, in_study) for owner in self.owners()]

    def require_at_most(self, most: int, owner: str | None, in_study: bool, cause: str) -> Command:
        """Refuses a write, for this `cause`, if more wait for the owner or else for all owners together."""
        common_start = self.of(owner or keys.ANONYMOUS, in_study).key
        return "REQUIRE_QUEUE", cause, most, Queue.redis_queues_keys, common_start

    def put(self, pipeline: Any, queue: Queue, job_id: str, delivery: int, at_front: bool) -> None:
        queue.enqueue_call(
            _TASK, (job_id, delivery), job_id=rq_id(job_id, delivery), at_front=at_front, pipeline=pipeline
        )

    def withdraw(self, queue: Queue, job_id: str, delivery: int | str) -> None:
        self._redis.lrem(queue.key, 1, rq_id(job_id, delivery))

    def record(self, job_id: str, delivery: int | str) -> str:
        """The key of RQ's own record of a delivery."""
        return Job.key_for(rq_id(job_id, delivery))

    def take(self) -> tuple[str, int] | None:
        """The next job's id and delivery, or None after a short wait."""
        if time.monotonic() > self._listed + 0.9 * _WAIT_SECONDS:
            self._turns = [*self.owners().difference(self._turns), *self._turns]
            self._listed = time.monotonic()
        owners = {self.of(owner, in_study).key: owner for owner in self._turns for in_study in (False, True)}
        try:
            queue, taken = Queue.lpop(list(owners), _WAIT_SECONDS, self._redis)
        except DequeueTimeout:
            return None
        self._turns.sort(key=lambda owner: owner == owners[queue.decode()])
        job_id, _, delivery = taken.decode().rpartition("-")  # which spares reading RQ's record
        return job_id, int(delivery)
