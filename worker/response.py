"""One attempt at a frequency response."""

import contextlib
import json
import time

from core.analyses.frequency.response import Response
from core.errors import RomsieveError
from core.models.form import FormModel
from worker.attempt import Attempt, log

_REPORT_SECONDS = 0.1  # often enough for a progress bar; each report is a write


class ResponseAttempt(Attempt):
    """Nothing is published before the end, so any attempt may start from the last checkpoint, or afresh."""

    def run(self) -> None:
        with self._abandonable():
            model = FormModel.from_packable(self._library.open(self._request.problem.model).load("model"))
            response = Response(self._request, model)
            if snapshot := self._store.steps.load(self._id, "checkpoint"):
                response.restore(snapshot)
                self._write(resumed_from=response.done)
            self._work(response)
        stored = self._store.results.write(*self._fence, response.arrays())
        self._store.jobs.end(
            *self._fence,
            "succeeded",
            stored,
            step=len(response.frequencies),
            summary=response.summary().model_dump_json(),
            notes=json.dumps(response.notes),
            warnings=json.dumps(response.warnings),
        )
        log.info("Job succeeded", extra={"job_id": self._id})

    def _work(self, response: Response) -> None:
        shown, reported, saved = self._published, time.monotonic(), time.monotonic()
        self._write(phase="stepping", stepping_since=time.time(), stepping_from=shown)
        for done in response.work():
            shown, now = max(shown, done), time.monotonic()
            if now > reported + _REPORT_SECONDS:
                self._write(step=shown)
                reported = now
            if now > saved + self._settings.checkpoint_seconds:
                with contextlib.suppress(RomsieveError):  # there is no room for it
                    self._store.steps.save_checkpoint(*self._fence, response.snapshot())
                saved = time.monotonic()
