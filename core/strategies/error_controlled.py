"""An output tolerance for a strategy that takes its steps one after another.

The strategy works to a residual threshold, which is steered by the estimated errors. Steps are held back
until their estimate is within the tolerance. An error that has built up cannot be repaired from there on, so
the run goes back to an earlier state, with a tighter threshold and all that the ROM has learned since. Steps
that were reported stand. They are computed again, and it is a warning if they then come out otherwise.
"""

import dataclasses
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.swings import Swings
from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block, last_states
from core.errors import RomsieveError, StepError
from core.estimates.dual import Dual
from core.estimates.error_equation import ErrorEquation, window_length
from core.specs.advice import Advised, use_strategy
from core.strategies.base import Handover, Outcome, Report, Strategy
from core.strategies.pending import PendingSteps
from core.strategies.reported import ReportedOutputs
from core.strategies.residual_controlled import ResidualControlled

_SAFETY = 2.0  # on the error equation's estimate, as its space holds only most of the error
_WINDOW = 32  # steps that are estimated together, at least, and that a failure may waste
_LOOK_AHEAD = 32  # steps over which a residual's harm is followed; the Jacobian is frozen meanwhile
# The share of the allowed error above which the threshold tightens, and below which it loosens; and by what.
_HIGH, _LOW, _TIGHTEN, _LOOSEN = 0.6, 0.2, 0.5, 1.5
LOOSEST, _TIGHTEST = 0.2, 1e-14  # thresholds: a step that explains little of its motion, and round-off
_RESTART_POINTS = 8  # each holds four states


class Phase(StrEnum):
    MONITORING = auto()  # the strategy cannot adapt, so its errors are only estimated
    STEERING = auto()  # the threshold follows the errors, both ways
    RETRYING = auto()  # the run has gone back, and only tightens until it is past the step that failed


class RestartPoint(NamedTuple):
    step: int
    history: tuple[Array, Array]
    errors: Array  # (2, n): of those states
    output_errors: Array
    relative: float  # the threshold that the run last set out with from here


class ErrorControlled(Strategy):
    saved = (
        *("inner", "equation", "swings", "pending", "reported", "points"),
        *("phase", "failed_at", "tries", "last_usage"),
    )

    def __init__(
        self, problem: Problem, inner: ResidualControlled, tolerance: OutputTolerance, dual: Dual
    ) -> None:
        self._problem, self.inner, self._acceptance, self._dual = problem, inner, inner.acceptance, dual
        self.phase = Phase.STEERING if inner.acceptance.enforced else Phase.MONITORING
        self.equation = ErrorEquation(problem, dual)
        self.swings = Swings(problem, tolerance)
        self.pending = PendingSteps(problem, self.swings, inner.acceptance.enforced)
        self.reported = ReportedOutputs(problem, self.swings.allowed, may_go_back=inner.acceptance.enforced)
        no_errors = np.zeros((2, problem.model.size)), np.zeros(len(problem.output_names))
        self.points = [RestartPoint(0, problem.initial_history(), *no_errors, inner.acceptance.relative)]
        self._window = min(_WINDOW, window_length(problem))
        self.failed_at = self.tries = 0
        self.last_usage = 0.0
        self._failure: RomsieveError | None = None  # it waits until the steps before it have been reported
        self._acceptance.steer_to(inner.acceptance.relative)

    def advance(self, step: int) -> Block:
        while not (ready := self.pending.ready):
            if self._failure:
                raise self._failure
            self._take_window()
        [block] = ready.take(len(next(iter(ready))))
        self.reported.add(block)
        return block

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        """The error at that step is not known, so the steps up to it are computed again."""
        if history and {"swings", "wrong_steps"} <= handover.keys():
            self.swings.restore(handover["swings"])
            self.reported.take_over(handover["wrong_steps"])
        self.pending.take_over(step - 1, history)

    def report(self) -> Report:
        inner = self.inner.report()
        own = self._verdict(inner.warnings) if self.phase == Phase.MONITORING else inner.warnings
        return dataclasses.replace(
            inner,
            estimated_errors=self.swings.reported_shares(),
            warnings=(*self.reported.warnings(), *own),
            handover={"swings": self.swings.snapshot(), "wrong_steps": list(self.reported.wrong)},
        )

    def ending(self) -> Outcome:
        return Outcome(_SAFETY * self.equation.state_errors()[0])

    def _verdict(self, inner: tuple[str, ...]) -> tuple[str, ...]:
        """At the end, a clear estimate replaces what the residuals had suggested."""
        if self.pending.step < self._problem.steps or _LOW <= (used := self.swings.reported_usage()) <= 1:
            return inner
        percent = 100 * self.swings.reported_shares().max()
        warning = Advised(
            f"The fixed ROM's estimated error reaches {percent:.2g} % of an output's swing, which is past "
            "the tolerance.",
            "Use the strategy 'auto', or train on a run like this one.",
            use_strategy("auto"),
        )
        return () if used < _LOW else (warning,)

    def _take_window(self) -> None:
        here, is_monitoring = RestartPoint(*self.points[-1]), self.phase == Phase.MONITORING
        if not is_monitoring and self.swings.motion.any():  # before that, nothing tells what is allowed
            self._weigh_residuals(here.step)
        if not (blocks := self._steps_after(here.step)):
            return
        history, end = History(*here.history), blocks[-1].first + len(blocks[-1]) - 1
        estimate, outputs = self.equation.estimate((history, blocks)), np.vstack([b.outputs for b in blocks])
        errors, history = _SAFETY * estimate.sizes, history.after(last_states(blocks))
        corrected = outputs + np.nan_to_num(estimate.values, posinf=0.0, neginf=0.0)
        # A ROM that cannot adapt may be far off, and its swings are then best known from the estimate.
        values, doubts = (corrected, estimate.unsettled) if is_monitoring else (outputs, errors)
        self.swings.add(values, doubts, history.last)
        used = float(usage(errors, self.swings.expected_allowance(end)).max())
        tightness = max(float(np.max(b.residuals / np.maximum(b.thresholds, 1e-300))) for b in blocks)
        if used > 1 and not is_monitoring:
            self._go_back(here.step, end, used, tightness)
            return
        self.swings.note_reported(self.reported.compare(here.step + 1, corrected)[None])
        self._remember(
            RestartPoint(end, history, self.equation.state_errors(), errors[-1], self._acceptance.relative)
        )
        self.pending.add(blocks, errors)
        if self.pending.held and (end == self._problem.steps or self.pending.is_overfull):
            self.swings.stop_forecasting()
            self._go_back(self.pending.step, end, self.pending.worst_usage(), 1.0)
        elif not is_monitoring:
            self._steer(end, used, tightness)

    def _weigh_residuals(self, step: int) -> None:
        """By what they do to the outputs, and to the sensors of short terms."""
        step, swings = max(step, _LOOK_AHEAD), self.swings
        allowed = np.append(swings.expected_allowance(step), swings.allowance_of(self._dual.sensors))
        duals = self.equation.sensitivities(_LOOK_AHEAD) / allowed[:, None]
        self._acceptance.weigh_by(np.nan_to_num(duals.reshape(-1, duals.shape[-1]), posinf=0, neginf=0))

    def _steps_after(self, last: int) -> list[Block]:
        blocks, step = list[Block](), last + 1
        try:
            while step <= min(last + self._window, self._problem.steps):
                blocks.append(block := self.inner.advance(step))
                step += len(block)
        except RomsieveError as error:
            self._failure = error
        return blocks

    def _remember(self, point: RestartPoint) -> None:
        """Older points are thinned out, so that their gaps grow with their age."""
        self.points.append(point)
        if len(self.points) > _RESTART_POINTS:
            steps = np.array([kept[0] for kept in self.points])
            del self.points[1 + int(((steps[2:] - steps[:-2]) / (steps[-1] - steps[1:-1])).argmin())]

    def _steer(self, step: int, used: float, tightness: float) -> None:
        """An error that stays as it is came from earlier steps, and says nothing against the threshold."""
        if step > self.failed_at:
            self.phase, self.tries = Phase.STEERING, 0
        if used > max(_HIGH, 1.05 * self.last_usage):
            self._set_threshold(self._acceptance.relative * _TIGHTEN * max(tightness, _TIGHTEN))
        elif used < _LOW and tightness > _TIGHTEN and self.phase == Phase.STEERING:
            self._set_threshold(self._acceptance.relative * _LOOSEN)
        self.last_usage = used

    def _set_threshold(self, relative: float) -> None:
        self._acceptance.steer_to(float(np.clip(relative, _TIGHTEST, LOOSEST)))

    def _go_back(self, latest: int, failed_at: int, used: float, tightness: float) -> None:
        """To a point no later than step `latest`.

        An error can build up where no output shows it yet, so each further try goes back twice as far.
        """
        allowed = self.swings.expected_allowance(failed_at)
        latest = max(0, latest - (2**self.tries // 2) * self._window)
        points = [RestartPoint(*point) for point in self.points]
        point = next(p for p in points[::-1] if p.step <= latest and usage(p.output_errors, allowed) <= _HIGH)
        if point.relative <= _TIGHTEST:
            cause = "the model magnifies even round-off past the tolerance. Loosen it, or use 'full'."
            raise StepError("tolerance_below_round_off", self.pending.step + 1, cause)
        self.phase, self.tries, self.failed_at = (
            Phase.RETRYING,
            self.tries + 1,
            max(self.failed_at, failed_at),
        )
        # What was tightened since that point was tightened in vain.
        slack = max(tightness, 0.01) if point is points[-1] else 1.0
        self._set_threshold(point.relative * slack * float(np.clip(_HIGH / used, 0.03, _TIGHTEN)))
        self.points = [p for p in points if p.step < point.step]
        self.points.append(point._replace(relative=self._acceptance.relative))
        self.last_usage, self._failure = 0.0, None
        self.pending.go_back_to(point.step)
        if loop := self._problem.loop:
            loop.let_stand(self.pending.step + 1)
        self.equation.restart(point.errors)
        self.inner.restart(point.step + 1, History(*point.history), {})
