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
from core.library import Parts
from core.packing import Packable
from core.roms.krylov_rom import Fit
from core.roms.learning import Learner
from core.stepping.small_model import SmallModel, Window
from core.strategies.base import Counters, Strategy

_WORTH_A_WARNING = 10  # times the tolerance


class Nested(Strategy):
    """Every step has been estimated before the first is reported, so none can fail."""

    saved = ("counters", "solves")

    def __init__(self, problem: Problem, fit: Fit, full_solves: int, levels_added: int) -> None:
        self._problem, self.fit, self._estimate = problem, fit, fit.estimate
        self.counters, self.solves = Counters(), full_solves
        self._levels_added = levels_added
        self._windows: Iterator[tuple[Window, Array]] = self._estimate.windows()
        self._time_errors: Array | None = None
        self._warnings: list[str] = []

    def advance(self, step: int) -> Block:
        """After a restart the windows before `step` are run again, which takes a moment."""
        fit, estimate = self.fit, self._estimate
        window, errors = next(pair for pair in self._windows if pair[0].first + len(pair[1]) > step)
        residuals, outputs = estimate.residuals(window), window.moved + estimate.levels.model.rest
        thresholds = allowed_residuals(residuals, usage(errors, estimate.allowed))
        coordinates = fit.coordinates(window.states[2:])
        block = Block(
            window.first, fit.dimension, residuals, thresholds, outputs, coordinates, fit.basis, errors=errors
        )
        self.counters.refinements += self._levels_added if step == 1 else 0
        if block.first + len(block) > self._problem.steps and self._problem.dt:
            self._measure_time_errors()
        return block.part(step - block.first, len(block))

    def handover(self) -> Packable:
        return {"counters": self.counters.snapshot()}

    def take_over(self, step: int, history: History | None, handover: Packable) -> None:
        """Its steps are within the tolerance whatever came before them."""
        self.counters.restore(handover["counters"])

    @property
    def full_solves(self) -> int:
        return self.solves

    @property
    def small_model(self) -> tuple[SmallModel, Array] | None:
        return self._estimate.levels.model, self._allowed

    def estimated_errors(self) -> Array | None:
        return shares(self._estimate.worst, self._estimate.swings, self._estimate.excused)

    def time_step_errors(self) -> Array | None:
        if self._time_errors is None and self._problem.dt:
            self._measure_time_errors()
        errors, estimate = self._time_errors, self._estimate
        if errors is None or not np.isfinite(errors).all():
            return None
        return np.where(
            estimate.swings <= estimate.excused, 0.0, shares(errors, estimate.swings, estimate.excused)
        )

    def notes(self, mean_dimension: float) -> list[str]:
        return []

    def warnings(self) -> list[str]:
        return self._warnings

    def teach(self, learner: Learner, block: Block) -> None:
        """Its ROM has learned all that it will before the first step."""

    def learned(self, learner: Learner) -> Parts | None:
        return None

    @property
    def _allowed(self) -> Array:
        """To the time scheme. An output that is round-off has no time error to speak of."""
        return np.where(self._estimate.swings <= self._estimate.excused, np.inf, self._estimate.allowed)

    def _measure_time_errors(self) -> None:
        problem, estimate = self._problem, self._estimate
        exact = ExactRun(estimate.levels.model, problem)
        self._time_errors = errors = exact.distance(estimate.top)
        allowed = self._allowed
        if not _WORTH_A_WARNING < usage(errors, allowed) < np.inf:
            return
        model, worst = estimate.levels.model, int((errors / np.maximum(allowed, 1e-300)).argmax())
        scheme, step = advise(model, problem, exact, allowed)
        cure = f"Use the scheme {scheme!r}" + ("." if step == problem.dt else f" with a step of {step:.3g}.")
        self._warnings = [
            f"The time step itself puts the output {problem.output_names[worst]!r} off by about "
            f"{100 * errors[worst] / estimate.swings[worst]:.2g} % of its swing, in the full model too. "
            f"{cure} "
            'Or give only "time": {"end": ...}, and the service chooses.'
        ]
