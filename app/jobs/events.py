"""A job's stream of Server-Sent Events."""

import json
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing
from typing import Literal

from redis.exceptions import RedisError
from starlette.concurrency import run_in_threadpool

from app.jobs.lookup import controlled_inputs, job_text, page_length
from app.web import formats
from app.web.context import Context
from core.discrete.records import Page
from core.specs.results import ENDED
from worker.store.jobs import Fields

State = Literal["behind", "current", "over"]
_TOLD = "status", "phase", "warnings", "fit_progress"  # a change in any makes a `status` event


class EventStream:
    def __init__(self, caller: Context, job: Fields, after: int, brief: bool) -> None:
        self._caller, self._id, self._after, self._brief = caller, job["id"], after, brief
        self._outputs: list[str] = json.loads(job["outputs"])
        self._controlled = controlled_inputs(job)
        self._told: list[str | None] = []  # the values of those fields
        self._pages: Iterator[Page] = iter(())
        self._has_steps, self._has_sent_steps = "analysis" not in job, False

    async def texts(self) -> AsyncIterator[bytes]:
        async with aclosing(self._caller.changes.of(self._id)) as changes:
            async for _ in changes:
                state: State = "behind"
                while state == "behind":
                    try:
                        text, state = await run_in_threadpool(self._news)
                    except RedisError:
                        text, state, self._pages = b": waiting for the store\n\n", "current", iter(())
                    yield text or b": waiting\n\n"
                if state == "over":
                    return

    def _news(self) -> tuple[bytes, State]:
        # The job is read before its steps, so one that has ended has no steps still to come.
        [[step, *status]] = self._caller.store.jobs.peek([self._id], "step", *_TOLD)
        if step is None:  # deleted
            return self._end(), "over"
        published, has_ended = int(step), status[0] in ENDED
        if not self._has_steps:  # then its progress is news
            published, status = 0, [*status, step]
        is_news = status != self._told and not (self._told and has_ended)
        text = self._job_event("status") if is_news else b""
        after = self._after
        if published > after:
            if (page := self._next_page(published)) is None:
                return self._end(), "over"
            text += formats.step_events(formats.step_objects(page, self._outputs, self._controlled))
            after, self._has_sent_steps = after + len(page.rows), True
        state: State = "behind" if after < published else "over" if has_ended else "current"
        text += self._end() if state == "over" else b""
        self._after, self._told = after, status  # only now, since a read above may fail
        return text, state

    def _next_page(self, published: int) -> Page | None:
        if (page := next(self._pages, None)) is None:
            steps, outputs = self._caller.store.steps, self._outputs
            self._pages = steps.pages(self._id, len(outputs), page_length(outputs), published, self._after)
            page = next(self._pages, None)
        return page

    def _end(self) -> bytes:
        """A browser that has no id would reconnect without one, and so never be told to stop."""
        return (b"" if self._has_sent_steps else b"id: %d\n\n" % self._after) + self._job_event("end")

    def _job_event(self, name: str) -> bytes:
        if fields := self._caller.store.jobs.fields(self._id):
            return formats.event(name, b"".join(job_text(self._caller, fields, self._brief)))
        return formats.event(name, formats.dumps({"id": self._id, "status": "cancelled"}))
