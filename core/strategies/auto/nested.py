"""`auto` on a linear model under an output tolerance: the whole run in a ROM whose levels agree."""

from collections.abc import Iterator

import numpy as np

from core.accuracy.output_tolerance import allowed_residuals, usage
from core.accuracy.outputs import shares
from core.arrays import Array
from core.discrete.problem import History
from core.discrete.records import Block
from core.roms.krylov_rom import Fit
from core.stepping.small_model import Window
from core.strategies.base import Handover, Outcome, Report, Strategy


class Nested(Strategy):
    """Every step has been estimated before the first is reported, so none can fail.

    In a series, errors are measured by the series' `scale`: the (outputs,) swings and allowed errors.
    """

    saved = ("refinements", "solves")
    needs_history = False

    def __init__(
        self,
        fit: Fit,
        full_solves: int,
        levels_added: int,
        scale: tuple[Array, Array] | None = None,
    ) -> None:
        self.fit, self._estimate = fit, fit.estimate
        self.refinements, self.solves = levels_added, full_solves
        self._swings: Array = scale[0] if scale else fit.estimate.swings
        self._allowed: Array = scale[1] if scale else fit.estimate.allowed
        is_round_off = self._swings <= fit.estimate.excused  # such an output has no time error
        self._allowed_in_time = np.where(is_round_off, np.inf, self._allowed)
        self._windows: Iterator[tuple[Window, Array]] = self._estimate.windows()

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
        return block.after(self.refinements if step == 1 else 0, 0).part(step - block.first, len(block))

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        """Its steps are within the tolerance whatever came before them."""
        self.refinements = handover.get("refinements", self.refinements)

    def report(self) -> Report:
        return Report(
            refinements=self.refinements,
            full_solves=self.solves,
            estimated_errors=shares(self._estimate.worst, self._swings, self._estimate.excused),
            handover={"refinements": self.refinements},
            small_model=(self._estimate.levels.model, self._allowed_in_time),
            small_run=self._estimate.top,
        )

    def ending(self) -> Outcome:
        return Outcome(fit=self.fit)
