"""Reduced steps are stored as coordinates, and come back as the states that they stand for."""

import numpy as np
import pytest

from core.discrete.grid import TimeGrid
from core.discrete.records import Batch, Block
from tests.support.requests import short
from worker.store import keys
from worker.store.states import StateWriter

SIZE, STEPS = 600, 120


@pytest.fixture
def store(service):
    return service.store()


def growing(rng):
    buffer = rng.normal(size=(12, SIZE))
    return (buffer[: 4 + step // 15] for step in range(STEPS))


def copied(rng):
    return (rows.copy() for rows in growing(rng))


def written_over(rng):
    buffer = np.empty((5, SIZE))
    for step in range(STEPS):
        if step % 60 == 0:
            buffer[:] = rng.normal(size=buffer.shape)
        yield buffer


def second_order(rng):
    return [rng.normal(size=(5, SIZE // 2))] * STEPS


def ever_new(rng):
    return (rng.normal(size=(10, SIZE)) for _ in range(STEPS))


@pytest.mark.parametrize(
    ("bases", "most"),
    [(growing, 0.25), (copied, 0.25), (written_over, 0.25), (second_order, 0.2), (ever_new, 1.4)],
)
def test_states_come_back_and_each_basis_is_stored_once(api, store, bases, most):
    rng, expected, job_id = np.random.default_rng(0), [], api.run(short(1))["id"]
    store.database.redis.hset(keys.job(job_id), "delivery", 1)  # as if it ran again
    for step, rows in enumerate(bases(rng), 1):
        if step % 50 == 1:  # another attempt takes over
            writer = StateWriter(store.states, job_id, 1, STEPS)
        coordinates = rng.normal(size=(SIZE // rows.shape[1], len(rows)))
        expected.append(np.concatenate([part @ rows for part in coordinates]))
        stored = (
            (expected[-1][None], None) if step % 20 == 0 else (coordinates.reshape(1, -1), lambda r=rows: r)
        )
        block = Block(step, len(rows), np.zeros(1), np.zeros(1), np.zeros((1, 1)), *stored)
        writer.write(Batch.of([block], TimeGrid("backward_euler", 1.0, step)), after=step - 1)
    states = np.frombuffer(b"".join(store.states.read_all(job_id, SIZE, STEPS))).reshape(STEPS, SIZE)
    np.testing.assert_allclose(states, expected, atol=1e-12)
    assert (store.states.read_one(job_id, SIZE, 77, STEPS)[0] == states[76]).all()
    assert sum(map(len, store.database.redis.hvals(keys.job_part(job_id, "states")))) < most * states.nbytes
    api.delete(f"/v1/simulations/{job_id}")
