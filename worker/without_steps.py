"""One attempt at a job that is no run in time: a frequency response, or modes."""

import json
import time

from core.analyses.frequency.response import Response
from core.analyses.modes.modes import Modes
from core.models import catalog
from core.models.form import FormModel
from worker.attempt import Attempt, log

_REPORT_SECONDS = 0.1  # often enough for a progress bar; each report is a write


class AttemptWithoutSteps(Attempt):
    """Nothing is published before the end, so any attempt may start from the last checkpoint, or afresh."""

    def run(self) -> None:
        with self._abandonable():
            analysis = self._analysis()
            if snapshot := self._store.steps.load(self._id, "checkpoint"):
                analysis.restore(snapshot)
                self._write(resumed_from=analysis.done)
            self._work(analysis)
        stored = self._store.results.write(*self._fence, analysis.arrays())
        self._store.jobs.end(
            *self._fence,
            "succeeded",
            stored,
            step=analysis.done,
            steps=analysis.done,
            summary=analysis.summary().model_dump_json(),
            notes=json.dumps(analysis.notes),
            warnings=json.dumps(analysis.warnings),
        )
        log.info("Job succeeded", extra={"job_id": self._id})

    def _analysis(self) -> Response | Modes:
        problem = self._request.problem
        if problem.model in catalog.names():
            model = catalog.build(problem.model, problem.resolution)
        else:
            model = FormModel.from_packable(self._library.open(problem.model).load("model"))
        if problem.modes:
            return Modes(self._request, model)
        assert isinstance(model, FormModel)
        return Response(self._request, model)

    def _work(self, analysis: Response | Modes) -> None:
        shown, reported = self._published, time.monotonic()
        due = reported + self._settings.checkpoint_seconds
        self._write(phase="stepping", stepping_since=time.time(), stepping_from=shown)
        for done in analysis.work():
            shown, now = max(shown, done), time.monotonic()
            if now > reported + _REPORT_SECONDS:
                self._write(step=shown)
                reported = now
            if now > due:
                due = self._checkpoint(analysis.snapshot)
