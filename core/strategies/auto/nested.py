"""`auto` on a linear model under an output tolerance: the whole run in a ROM whose levels agree."""

from collections.abc import Iterator

import numpy as np

from core.accuracy.output_tolerance import allowed_residuals, usage
from core.accuracy.outputs import shares
from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.estimates.time_choice import advise
from core.estimates.time_error import ExactRun
from core.roms.krylov_rom import Fit
from core.stepping.small_model import Window
from core.strategies.base import Handover, Outcome, Report, Strategy

_WORTH_A_WARNING = 10  # times the tolerance


class Nested(Strategy):
    """Every step has been estimated before the first is reported, so none can fail.

    In a series, errors are measured by the series' `scale`: the (outputs,) swings and allowed errors.
    """

    saved = ("refinements", "solves", "time_errors", "warnings")
    needs_history = False

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        full_solves: int,
        levels_added: int,
        scale: tuple[Array, Array] | None = None,
    ) -> None:
        self._problem, self.fit, self._estimate = problem, fit, fit.estimate
        self.refinements, self.solves = levels_added, full_solves
        self._swings: Array = scale[0] if scale else fit.estimate.swings
        self._allowed: Array = scale[1] if scale else fit.estimate.allowed
        self._is_round_off = self._swings <= fit.estimate.excused  # such an output has no time error
        self._allowed_in_time = np.where(self._is_round_off, np.inf, self._allowed)
        self._windows: Iterator[tuple[Window, Array]] = self._estimate.windows()
        self.time_errors: Array | None = None
        self.warnings: tuple[str, ...] = ()

    def advance(self, step: int) -> Block:
        """After a restart the windows before `step` are run again, which takes a moment."""
        fit, estimate = self.fit, self._estimate
        window, errors = next(pair for pair in self._windows if pair[0].first + len(pair[1]) > step)
        residuals, outputs = estimate.residuals(window), window.moved + estimate.levels.model.rest
        thresholds = allowed_residuals(residuals, usage(errors, self._allowed))
        coordinates = fit.coordinates(window.states[2:])
        block = Block(
            window.first, fit.dimension, residuals, thresholds, outputs, coordinates, fit.basis, errors=errors
        )
        if block.first + len(block) > self._problem.steps:
            self._measure_time_errors()
        return block.after(self.refinements if step == 1 else 0, 0).part(step - block.first, len(block))

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        """Its steps are within the tolerance whatever came before them."""
        self.refinements = handover.get("refinements", self.refinements)
        if step > self._problem.steps:
            self._measure_time_errors()

    def report(self) -> Report:
        return Report(
            refinements=self.refinements,
            full_solves=self.solves,
            estimated_errors=shares(self._estimate.worst, self._swings, self._estimate.excused),
            time_step_errors=self.time_errors,
            warnings=tuple(self.warnings),
            handover={"refinements": self.refinements},
            small_model=(self._estimate.levels.model, self._allowed_in_time),
        )

    def ending(self) -> Outcome:
        return Outcome(fit=self.fit)

    def _measure_time_errors(self) -> None:
        problem, estimate, allowed = self._problem, self._estimate, self._allowed_in_time
        if not (problem.dt and problem.grid.is_even):
            return
        exact = ExactRun(estimate.levels.model, problem)
        if np.isfinite(errors := exact.distance(estimate.top)).all():
            found = shares(errors, self._swings, estimate.excused)
            self.time_errors = np.where(self._is_round_off, 0.0, found)
        if not _WORTH_A_WARNING < usage(errors, allowed) < np.inf:
            return
        model, worst = estimate.levels.model, int((errors / np.maximum(allowed, 1e-300)).argmax())
        scheme, step = advise(model, problem, exact, allowed)
        cure = f"Use the scheme {scheme!r}" + ("." if step == problem.dt else f" with a step of {step:.3g}.")
        self.warnings = (
            f"The time step itself puts the output {problem.output_names[worst]!r} off by about "
            f"{100 * errors[worst] / self._swings[worst]:.2g} % of its swing, in the full model too. "
            f"{cure} "
            'Or give only "time": {"end": ...}, and the service chooses.',
        )
