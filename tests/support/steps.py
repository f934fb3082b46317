"""A job with steps of a test's choosing, published as a worker would."""

import numpy as np

from core.discrete.grid import TimeGrid
from core.discrete.records import Batch, Block
from tests.support.requests import short
from worker.store import keys
from worker.store.steps import Records


def job_with_estimates(service, checked, residuals):
    """Its first step comes in a batch of its own, with no word on `checked`."""
    job, count, store = service.api.run(short(len(checked))), len(checked), service.store()
    store.database.redis.delete(keys.job_part(job["id"], "steps"))
    store.database.redis.hset(keys.job(job["id"]), mapping={"step": 0, "delivery": 1})
    values = np.linspace(0, 1, count)[:, None]
    first = Block(1, 1, residuals[:1], np.ones(1), values[:1], values[:1])
    rest = Block(1, 1, residuals, np.ones(count), values, values, checked=checked).part(1, count)
    grid = TimeGrid("backward_euler", 0.01, len(first) + len(rest))
    batches = [Records.of(Batch.of([block], grid), np.ones(len(block), bool)) for block in (first, rest)]
    store.steps.append(job["id"], 1, batches, [])
    return job
