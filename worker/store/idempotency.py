"""Creates a job or a study once, however often its request is sent."""

import contextlib
import hashlib
from collections.abc import Callable
from typing import Any

from redis.exceptions import WatchError

from core.errors import InputError
from worker.store import keys

_SECONDS = 24 * 3600

Idempotency = tuple[str, bytes] | None  # the client's key, and the request


def once(redis: Any, owner: str, idempotency: Idempotency, write: Callable[[Any], str]) -> str:
    """Runs `write`, a transaction that returns the new id, unless this key already has."""
    with redis.pipeline() as pipeline:
        if idempotency is None:
            created = write(pipeline)
            pipeline.execute()
            return created
        name, body = (hashlib.sha256(item).hexdigest() for item in (idempotency[0].encode(), idempotency[1]))
        key = keys.idempotency(owner, name)
        while True:
            with contextlib.suppress(WatchError):
                pipeline.watch(key)
                earlier, _, earlier_body = (pipeline.get(key) or b"").decode().partition(" ")
                if earlier and redis.exists(keys.job(earlier), keys.study(earlier)):
                    if earlier_body != body:
                        raise InputError(
                            "This Idempotency-Key came with another request before. Use a new key."
                        )
                    return str(earlier)
                created = write(pipeline)
                pipeline.set(key, f"{created} {body}", ex=_SECONDS)
                pipeline.execute()
                return created
