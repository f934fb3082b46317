"""One attempt at a run that is fitted first, or differentiated afterwards."""

import json
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from core.analyses.derivatives.differentiator import Differentiator
from core.analyses.derivatives.fit import Fit, Fitted, with_parameters
from core.analyses.derivatives.measurements import Measurements, rms
from core.analyses.derivatives.request import require_few_values
from core.analyses.derivatives.sensitivities import sensitivities_of
from core.analyses.simulation import Simulation, open_model
from core.analyses.time_span import with_time_span
from core.arrays import Array
from core.discrete import records
from core.models.form import FormModel
from core.specs.derivatives import FitProgress
from core.specs.results import Summary
from worker.attempt import Attempt
from worker.store.database import Command, Condition
from worker.store.tables import Shrinker

_ASKING_SECONDS = 0.2  # between looks at whether the job has been cancelled


class DerivativeAttempt(Attempt):
    """A fit keeps its last checked point with the job, and a later attempt goes on from there.

    Its result then becomes part of the request, so exports and continuations have the fitted parameters.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._fitted = (
            Fitted.model_validate_json(self._fields["fitted"]) if "fitted" in self._fields else None
        )
        self._asked = time.monotonic()
        self._figures: dict[str, Any] = {}
        self._stored: list[Command] = []

    def _new_simulation(self) -> Simulation:
        if self._request.fit and not self._fitted:
            self._fit()
        return super()._new_simulation()

    def _choose_time_span(self) -> None:
        super()._choose_time_span()
        require_few_values(self._request, len(json.loads(self._fields["outputs"])))

    def _fit(self) -> None:
        """Steps that the service chooses are chosen again at the optimum, where the fit is then repeated."""
        request, kept = self._request, self._fields.get("fit_checked")
        assert request.fit is not None
        start = json.loads(self._fields.get("fit_start", "null")) or request.problem.parameters
        self._write(phase="fitting", fit_start=json.dumps(start))
        earlier = FitProgress.model_validate_json(kept) if kept else FitProgress(parameters={}, rms=0, runs=0)
        self._move_to(earlier.parameters)
        differentiator = Differentiator(
            request, self._model, request.fitted, self._library, self._require_wanted
        )
        fit = Fit(request.fit, differentiator, self._report, earlier.runs)
        if request.problem.time.steps is None:
            require_few_values(
                timed := with_time_span(self._request, self._start), len(self._model.output_names)
            )
            self._move_to(fit.run(timed.problem, start).result.parameters)
            self._choose_time_span()
        self._fitted = fit.run(self._request.problem, start)
        self._move_to(self._fitted.result.parameters)
        text = Shrinker().text(self._request.model_dump())
        self._write(phase="training", request=text, fitted=self._fitted.model_dump_json())

    def _move_to(self, parameters: dict[str, float]) -> None:
        problem = with_parameters(self._request.problem, parameters)
        self._request = self._request.model_copy(update={"problem": problem})

    @cached_property
    def _model(self) -> FormModel:
        model = open_model(self._request.problem, self._library)
        assert isinstance(model, FormModel)
        return model

    def _report(self, progress: FitProgress, is_checked: bool) -> None:
        self._write(
            **dict.fromkeys(["fit_progress", "fit_checked"][: 1 + is_checked], progress.model_dump_json())
        )

    def _require_wanted(self) -> None:
        if time.monotonic() > self._asked + _ASKING_SECONDS:
            self._store.jobs.require_current(*self._fence)
            self._asked = time.monotonic()

    def _finish(self, simulation: Simulation) -> None:
        steps, count = simulation.problem.steps, len(simulation.problem.output_names)
        pages = self._store.steps.pages(self._id, count, steps, steps)
        outputs = np.vstack([np.zeros((0, count)), *(page.rows[:, records.OUTPUTS :] for page in pages)])
        self._store.jobs.require_current(*self._fence)  # the pages stop short if it has been deleted
        result, warnings = {}, []
        if self._fitted:
            result["fit"], warnings = self._compared(self._fitted, simulation, outputs), self._fitted.warnings
        if self._request.sensitivities:
            self._write(phase="differentiating")
            with self._abandonable():
                found = sensitivities_of(simulation, outputs, self._library, self._require_wanted)
            result["sensitivities"], self._figures["sensitivities"] = found.arrays, found.figures
            warnings = [*warnings, *found.warnings]
        self._stored = self._store.results.write(*self._fence, result)
        if warnings:
            self._write(warnings=json.dumps([*simulation.warnings, *dict.fromkeys(warnings)]))
        super()._finish(simulation)

    def _compared(self, fitted: Fitted, simulation: Simulation, outputs: Array) -> dict[str, Array]:
        """For each measured output: the (3, k) times, measurements and values of the job's steps."""
        assert self._request.fit is not None
        problem = simulation.problem
        own = Measurements(self._request.fit, problem.output_names)
        values = own.of(
            problem.time(np.arange(problem.steps + 1.0)), np.vstack([fitted.first_outputs, outputs])
        )
        self._figures["fit"] = fitted.result.model_copy(update={"rms": rms(own.residuals(values))})
        table = np.array([own.times, own.values, values])
        return {name: table[:, own.sensors == sensor] for sensor, name in enumerate(own.names)}

    def _succeed(
        self,
        simulation: Simulation,
        summary: Summary,
        commands: Sequence[Command] = (),
        provided: Sequence[Condition] = (),
    ) -> bool:
        summary = summary.model_copy(update=self._figures)
        return super()._succeed(simulation, summary, [*self._stored, *commands], provided)
