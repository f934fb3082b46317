"""The `fixed` strategy: the classical ROM. It reports its residual and promises nothing."""

import dataclasses

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.errors import StepError
from core.estimates.dual import Dual
from core.spaces.space import Space
from core.specs.advice import Advised, Cure, use_strategy
from core.specs.simulation import AdaptationSpec, ToleranceSpec
from core.stepping.choice import choose_stepper
from core.strategies.base import Report
from core.strategies.error_controlled import ErrorControlled
from core.strategies.residual_controlled import ResidualControlled
from core.strategies.setting import Setting, Started

_SOLVE_ACCURACY = 0.01  # of an output tolerance: the relative one that its reduced solves are measured by


class Fixed(ResidualControlled):
    saved = ("counters", "acceptance", "stepper")

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        space: Space,
        spec: AdaptationSpec,
        warnings: tuple[str, ...] = (),
    ) -> None:
        super().__init__(problem, acceptance)
        self._verify = spec.verify is not False
        self._warnings = warnings
        self.stepper = choose_stepper(problem, acceptance, space, spec)
        if problem.grid.has_past:
            self._go_on_from(1, problem.initial_history())

    def _take_steps(self, step: int) -> Block:
        block = self.stepper.advance(step, self.problem.steps - step + 1)
        if block is None:
            self.problem.require_finite_inputs(step)
            raise StepError(
                "rom_failed",
                step,
                "the fixed ROM diverged or has no solution, which need not be true of the model. "
                "Use the strategy 'auto' or 'sieve', or train a larger basis.",
            )
        return block if self._verify else dataclasses.replace(block, residuals=np.full(len(block), np.nan))

    def _go_on_from(self, step: int, history: History) -> None:
        self.stepper.restart(history)

    def report(self) -> Report:
        report = dataclasses.replace(super().report(), warnings=self._warnings)
        if (step := self.acceptance.gone_wrong_at) is None:
            return report
        warning = Advised(
            f"At step {step} the fixed ROM's residual passed the tolerance, and a tenth of the model's "
            "motion or of an input's load. Its outputs may be far off.",
            "Use the strategy 'auto', or train on a run like this one.",
            use_strategy("auto"),
        )
        return dataclasses.replace(report, warnings=(warning, *self._warnings))


def _unknown_errors(dual: Dual) -> Advised:
    return Advised(
        f"The fixed ROM's errors cannot be estimated, because {dual.obstacle}. Its outputs may be past the "
        "tolerance.",
        "Check them with `compare`, or use the strategy 'auto'.",
        Cure(label="Compare with the full model", changes={"compare": True}),
        use_strategy("auto"),
    )


def start(setting: Setting) -> Started:
    problem, spec, tolerance = setting.problem, setting.request.adaptation, setting.output_tolerance
    rom = setting.rom()
    residual = ToleranceSpec(relative=_SOLVE_ACCURACY * tolerance.share) if tolerance else setting.tolerance
    space, acceptance = setting.space(rom, residual, enforced=False)
    dual = setting.dual() if tolerance and spec.verify is not False else None
    if tolerance and dual and not dual.obstacle:
        return Started(
            ErrorControlled(problem, Fixed(problem, acceptance, space, spec), tolerance, dual), rom
        )
    warnings = (_unknown_errors(dual),) if dual else ()
    return Started(Fixed(problem, acceptance, space, spec, warnings), rom)
