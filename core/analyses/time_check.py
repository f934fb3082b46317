"""Whether a run's even step is short enough: for what its inputs do, and for its output tolerance."""

import json
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core import limits
from core.accuracy.output_tolerance import OutputTolerance, usage
from core.analyses.time_signals import input_signals
from core.analyses.time_terms import term_signals
from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.estimates.time_choice import advise, round_up
from core.estimates.time_equation import TimeEquation
from core.estimates.time_error import ExactRun
from core.estimates.unseen import Event, InputOutline
from core.expressions import Expression
from core.models.edges import Signal
from core.models.second_order import is_second_order
from core.packing import Packable, Resumable
from core.specs.advice import Advised, Cure
from core.specs.problem import Scheme, Table
from core.strategies.base import Report

_WORTH_A_WARNING = 10  # times the tolerance
# Times the swing: an error that a growing small model has magnified. The model itself may be chaotic, or
# unstable but for its controller, or its projection may be unstable.
_MEANINGLESS = 1e3
_MOST_ADVISED_STEPS = 200_000  # beyond them, adaptive steps are the only sensible advice
_TERM_ROWS = 4  # even steps see an event by its length, wherever it falls, so a few rows tell
_SCHEME_NAMES = {"backward_euler": "backward Euler", "bdf2": "BDF2", "crank_nicolson": "Crank-Nicolson"}


class Verdict(NamedTuple):
    errors: Array | None = None  # (outputs,): each one's largest, over its swing
    warnings: tuple[str, ...] = ()


class _Missed(NamedTuple):
    column: int | None  # the input's; a term has none
    outline: InputOutline
    event: Event


class TimeCheck(Resumable):
    """The error of a run in one small linear model is measured at its end. Any other's is followed."""

    saved = ("equation",)

    def __init__(
        self, problem: Problem, tolerance: OutputTolerance | None, report: Callable[[], Report]
    ) -> None:
        self._problem, self._tolerance, self._report = problem, tolerance, report
        self._applies = bool(problem.dt) and problem.grid.is_even
        is_followed = self._applies and tolerance and not report().small_model
        self.equation = TimeEquation(problem) if is_followed else None

    def add(self, block: Block) -> None:
        if self.equation:
            self.equation.add(block, self._report().space if block.basis else None)

    def handover(self) -> Packable:
        return self.equation and self.equation.worst

    def take_over(self, step: int, history: History | None, worst: Array | None) -> None:
        if self.equation and history and worst is not None:
            self.equation.take_over(step, history, worst)
        else:
            self.equation = None

    def verdict(self, swings: Array) -> Verdict:
        """After the last step."""
        if not self._applies:
            return Verdict()
        errors, missed = self._errors(swings), self._missed_by(self._problem.dt)
        if missed:
            return Verdict(self._with_missed(errors, swings, missed), (self._missed_warning(missed),))
        if errors is None or not self._tolerance:
            is_told = self.equation and self._may_adapt
            cause = "The time step's own error could not be estimated, and may be large."
            return Verdict(None, (self._advised(cause, None),) if is_told else ())
        allowed = self._tolerance.allowed(swings, 0 * errors) / np.where(swings, swings, 1.0)
        if not (used := float(usage(errors, allowed))) > _WORTH_A_WARNING:
            return Verdict(errors)
        worst = int((errors / np.maximum(allowed, 1e-300)).argmax())
        cause = (
            f"The time step itself puts the output {self._problem.output_names[worst]!r} off by about "
            f"{_percent(errors[worst])} % of its swing, in the full model too."
        )
        return Verdict(errors, (self._advised(cause, self._better_step(used)),))

    def _errors(self, swings: Array) -> Array | None:
        if small := self._report().small_model:
            run = self._report().small_run
            assert run is not None
            worst, is_noise = self._exact.distance(run), np.isinf(small[1])
        elif self.equation:
            worst, is_noise = self.equation.worst, self.equation.is_round_off(swings)
        else:
            return None
        errors = np.where(is_noise, 0.0, worst / swings)
        is_measured = small and not self._problem.loop
        return errors if (errors < (np.inf if is_measured else _MEANINGLESS)).all() else None

    @cached_property
    def _exact(self) -> ExactRun:
        small = self._report().small_model
        assert small is not None
        return ExactRun(small[0], self._problem)

    def _with_missed(self, errors: Array | None, swings: Array, missed: _Missed) -> Array | None:
        """At most the whole swing, as the run's own may be next to nothing. None for a term's event."""
        if errors is None or missed.column is None:
            return None
        if small := self._report().small_model:
            (E, A, B, _), C = small[0].operators, small[0].C * np.isfinite(small[1])[:, None]
        else:
            assert self.equation is not None
            E, A, B, C = self.equation.latest
        response = missed.outline.missed_response(
            missed.event, self._problem.dt, E, A, B[:, missed.column], C
        )
        if not response.any():  # nothing moved
            return np.ones(len(errors))
        return np.asarray(np.maximum(errors, response / np.maximum(swings, 1e-300)).clip(max=1.0))

    @cached_property
    def _outlines(self) -> list[tuple[int | None, InputOutline]]:
        problem, is_settled = self._problem, self._problem.spec.initial_state == "steady"
        signals: list[tuple[int | None, Signal]] = [
            *enumerate(input_signals(problem.spec, problem.input_tables)),
            # A run that has not loaded its model has no terms, and is not to load it now.
            *((None, signal) for signal in (term_signals(problem, _TERM_ROWS) if problem.is_loaded else ())),
        ]
        return [
            (column, InputOutline(signal, problem.time(0), problem.time(problem.steps), is_settled))
            for column, signal in signals
            if isinstance(signal.spec, Expression | Table)
        ]

    def _missed_by(self, dt: float) -> _Missed | None:
        found = [_Missed(at, one, event) for at, one in self._outlines if (event := one.unseen(dt))]
        return max(found, key=lambda missed: (missed.column is not None, missed.event.size), default=None)

    def _missed_warning(self, missed: _Missed) -> str:
        problem, (time, value, (before, after), _, is_on_a_step) = self._problem, missed.event
        if missed.column is None:
            subject = f"A part of the term {missed.outline.text[:80]!r}"
        else:
            subject = f"The input {problem.model.input_names[missed.column]!r}"
        cause = f"{subject} reaches {value:.4g} at t = {time:g}, "
        if time == problem.time(0):
            cause += f"where the run starts, and is {after:.4g} by the first step. The run misses its length."
        elif is_on_a_step:
            cause += "for far less than a time step. The run takes that to last for a whole step."
        else:
            cause += f"between two time steps that see {before:.4g} and {after:.4g}. The run misses that."
        if self._may_adapt:
            return self._advised(cause, None)
        steps = problem.steps
        while steps <= limits.STEPS and self._missed_by(self._rounded(steps)):
            steps = round_up(2 * steps)
        if self._tolerance:  # steps that just see an event still misplace it, by about half its length
            finer = steps / (_WORTH_A_WARNING * self._tolerance.share)
            steps = max(steps, round_up(min(finer, _MOST_ADVISED_STEPS)))
        return self._advised(cause, (problem.scheme, self._rounded(steps)))

    @property
    def _may_adapt(self) -> bool:
        """Adaptive steps land on each point of a table, and take a few more between."""
        points = sum(
            len(given.times) for given in self._problem.spec.inputs or () if isinstance(given, Table)
        )
        return not self._problem.loop and 4 * points < limits.ADAPTIVE_STEPS

    def _better_step(self, used: float) -> tuple[Scheme, float] | None:
        """Where adaptive steps can be had, only one that a small model has shown to be enough."""
        problem, small = self._problem, self._report().small_model
        if small and not problem.loop:
            has_jumps = any(outline.may_jump for _, outline in self._outlines)
            scheme, step = advise(small[0], problem, self._exact, small[1], has_jumps)
            is_sensible = (
                problem.span / step <= max(_MOST_ADVISED_STEPS, problem.steps) or not self._may_adapt
            )
            return (scheme, step) if is_sensible else None
        if self._may_adapt:
            return None
        # Held values jump at each step, so the error falls only in proportion to it.
        scheme = "crank_nicolson" if is_second_order(problem.model) else problem.scheme
        return scheme, self._rounded(round_up(problem.steps * used))

    def _rounded(self, steps: int) -> float:
        return float(f"{self._problem.span / steps:.3g}")

    def _advised(self, cause: str, even: tuple[Scheme, float] | None) -> Advised:
        problem, words, cures = self._problem, [], []
        if even and (steps := math.ceil(problem.span / even[1] - 1e-6)) <= limits.STEPS:
            scheme, step = even
            at = "" if step == problem.dt else f" with a step of {step:.3g}"
            words.append(f"Use the scheme {scheme!r}{at}.")
            time = {"step": step, "steps": steps, "scheme": scheme}
            cures.append(Cure(label=f"Use {_SCHEME_NAMES[scheme]}{at}", changes={"problem.time": time}))
        if self._may_adapt:
            time = {"end": float(f"{problem.time(problem.steps):.12g}"), "adaptive": True}
            give = "Or give" if words else "Give"
            words.append(f'{give} "time": {json.dumps(time)}, and the service chooses the steps.')
            cures.insert(0, Cure(label="Use adaptive steps", changes={"problem.time": time}))
        return Advised(cause, " ".join(words) or "Run the span in parts, with far shorter steps.", *cures)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}"
