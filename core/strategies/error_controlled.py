"""An output tolerance for a strategy that takes its steps one after another.

The strategy works to a residual threshold, which is steered by the estimated errors. Steps are held back
until their estimate is within the tolerance. An error that has built up cannot be repaired from there on, so
the run goes back to an earlier state, with a tighter threshold and all that the ROM has learned since. Steps
that were reported stand; they are computed again, and not reported again.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.steering import Swings
from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.errors import RomsieveError, StepError
from core.estimates.dual import Dual
from core.estimates.error_equation import ErrorEquation, Evidence
from core.spaces.space import Space
from core.strategies.base import Handover, Outcome, Report, Strategy
from core.strategies.pending import PendingSteps
from core.strategies.residual_controlled import ResidualControlled

SAFETY = 2.0  # on the error equation's estimate
_FADE = 0.8  # a step's estimate is at least this share of the last one's, which bridges its zeros
_WINDOW, _WINDOW_BYTES = 32, 128 * 2**20  # steps that are estimated together
# The share of the allowed error above which the threshold tightens, and below which it loosens; and by what.
_HIGH, _LOW, _TIGHTEN, _LOOSEN = 0.6, 0.2, 0.5, 1.5
LOOSEST, _TIGHTEST = 0.2, 1e-14
_ANCHORS = 8
_RETREAT = 4.0  # each failed try goes back to where the error was so many times smaller
_FRESH_STARTS = 2  # from step 1, before a strategy that may take full steps takes nothing else


class Anchor(NamedTuple):
    """A place to go back to."""

    step: int
    history: tuple[Array, Array]
    errors: Array  # (2, n): of those states
    output_errors: Array
    relative: float  # the threshold that the run last set out with from here


class ErrorControlled(Strategy):
    """`fallback` takes full-order steps, if the strategy may. One that is not enforced is only watched.

    `space` is the strategy's, where its projected operators can serve the estimate too.
    """

    saved = (
        *("inner", "fallback", "equation", "swings", "pending", "anchors"),
        *("failed_at", "tries", "fresh_starts", "last_usage", "has_fallen_back"),
    )

    def __init__(
        self,
        problem: Problem,
        inner: ResidualControlled,
        tolerance: OutputTolerance,
        dual: Dual,
        fallback: ResidualControlled | None = None,
        space: Space | None = None,
    ) -> None:
        self._problem, self.inner, self.fallback, self.acceptance = problem, inner, fallback, inner.acceptance
        self.equation = ErrorEquation(problem, dual.rows, dual.gradients, space)
        self.swings = Swings(problem, tolerance)
        self.pending = PendingSteps(problem, self.swings, self.acceptance.enforced)
        no_errors = np.zeros((2, problem.model.size)), np.zeros(len(problem.output_names))
        self.anchors = [Anchor(0, problem.initial_history(), *no_errors, self.acceptance.relative)]
        self.failed_at = self.tries = self.fresh_starts = 0
        self.last_usage, self.has_fallen_back = 0.0, False
        self._failure: RomsieveError | None = None
        self._evidence = Evidence()
        self.acceptance.report_to(self._evidence)

    def advance(self, step: int) -> Block:
        while not (ready := self.pending.ready):
            if self._failure:
                raise self._failure
            self._take_window()
        [block] = ready.take(len(next(iter(ready))))
        return block

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        """The error at that step is not known, so the steps up to it are computed again."""
        if history and "swings" in handover:
            self.swings.restore(handover["swings"])
        self.pending.take_over(step - 1, history)

    def report(self) -> Report:
        inner = self.inner.report()
        return dataclasses.replace(
            inner,
            full_solves=inner.full_solves + (self.fallback.report().full_solves if self.fallback else 0),
            estimated_errors=self.swings.reported_shares(),
            warnings=self._warnings(inner.warnings),
            handover={"swings": self.swings.snapshot()},
        )

    def ending(self) -> Outcome:
        return Outcome(None if self.has_fallen_back else SAFETY * self.equation.lifted_errors()[0])

    def _warnings(self, inner: tuple[str, ...]) -> tuple[str, ...]:
        is_over = self.pending.step == self._problem.steps
        if self.acceptance.enforced:
            return inner
        if not is_over or self.swings.reported_usage() <= 1:
            return () if is_over and self.swings.reported_usage() < _LOW else inner
        percent = 100 * self.swings.reported_shares().max()
        return (
            f"The fixed ROM's estimated error reaches {percent:.2g} % of an output's swing, which is past "
            "the tolerance. Use the strategy 'auto', or train on a run like this one.",
        )

    def _take_window(self) -> None:
        here = Anchor(*self.anchors[-1])
        if self.acceptance.enforced and not self.has_fallen_back:
            expected_allowance = partial(self.swings.expected_allowance, max(here.step, _WINDOW))
            self.inner.aim_at(lambda lags: self.equation.sensitivities(lags) / expected_allowance()[:, None])
        if not (blocks := self._steps_after(here.step)):
            return
        history, end = History(*here.history), blocks[-1].first + len(blocks[-1]) - 1
        spent, errors = self.equation.spent, self._errors(here, blocks)
        self.inner.charge(watching := self.equation.spent - spent)
        history = history.after([state for block in blocks[-2:] for state in block.last_states(2)])
        self.swings.add(
            np.vstack([block.outputs for block in blocks]), errors, history.last, not self.acceptance.enforced
        )
        used = float(usage(errors, self.swings.expected_allowance(end)).max())
        tightness = max(
            float(np.max(block.residuals / np.maximum(block.thresholds, 1e-300))) for block in blocks
        )
        if self.acceptance.enforced and used > 1:
            self._go_back(here.step, end, used, tightness)
            return
        self._remember(
            Anchor(end, history, self.equation.lifted_errors(), errors[-1], self.acceptance.relative)
        )
        pending = self.pending
        pending.add(blocks, errors)
        if pending.held and (end == self._problem.steps or pending.is_overfull):
            self.swings.give_up_hope()
            self._go_back(pending.step, end, pending.worst_usage(), 1.0)
        elif self.fallback and watching and self.inner.is_outrun(end, watching / len(errors)):
            self._fall_back()
        elif self.acceptance.enforced:
            self._steer(used, tightness)

    def _steps_after(self, last: int) -> list[Block]:
        """A failure waits until the steps before it have been reported."""
        strategy, blocks = self.fallback if self.has_fallen_back else self.inner, list[Block]()
        assert strategy is not None
        count = max(1, min(_WINDOW, _WINDOW_BYTES // (24 * self._problem.model.size)))
        step, self._evidence = last + 1, Evidence()
        self.acceptance.report_to(self._evidence)
        try:
            while step <= min(last + count, self._problem.steps):
                blocks.append(block := strategy.advance(step))
                step += len(block)
        except RomsieveError as error:
            self._failure = error
        return blocks

    def _errors(self, here: Anchor, blocks: list[Block]) -> Array:
        if self.has_fallen_back:
            return np.zeros((sum(map(len, blocks)), len(here.output_errors)))
        errors = SAFETY * np.abs(self.equation.advance(History(*here.history), blocks, self._evidence))
        errors, last = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).clip(max=1e300), here.output_errors
        for row in errors:
            last = np.maximum(row, _FADE * last, out=row)
        return errors

    def _remember(self, anchor: Anchor) -> None:
        """Older anchors are thinned out, so that their gaps grow with their age."""
        self.anchors.append(anchor)
        if len(self.anchors) > _ANCHORS:
            steps = np.array([kept[0] for kept in self.anchors])
            del self.anchors[1 + int(((steps[2:] - steps[:-2]) / (steps[-1] - steps[1:-1])).argmin())]
        if anchor.step > self.failed_at:
            self.tries = 0

    def _steer(self, used: float, tightness: float) -> None:
        """An error that stays as it is came from earlier steps, and says nothing against the threshold."""
        if used > max(_HIGH, 1.05 * self.last_usage):
            self._scale_threshold(_TIGHTEN * max(tightness, _TIGHTEN))
        elif used < _LOW and tightness > _TIGHTEN and not self.tries:
            self._scale_threshold(_LOOSEN)
        self.last_usage = used

    def _scale_threshold(self, factor: float) -> None:
        self.acceptance.hold_to(float(np.clip(factor * self.acceptance.relative, _TIGHTEST, LOOSEST)))

    def _go_back(self, latest: int, failed_at: int, used: float, tightness: float) -> None:
        """To an anchor no later than step `latest`."""
        allowed, room = self.swings.expected_allowance(failed_at), _HIGH / _RETREAT**self.tries
        anchor = next(
            anchor
            for anchor in map(Anchor._make, self.anchors[::-1])
            if anchor.step <= latest and usage(anchor.output_errors, allowed) <= room
        )
        self.fresh_starts += anchor.step == 0 and failed_at > 2 * _WINDOW
        self.tries, self.failed_at, self._failure = self.tries + 1, max(self.failed_at, failed_at), None
        is_at_the_end = anchor.relative <= _TIGHTEST
        if self.fallback and (self.fresh_starts > _FRESH_STARTS or is_at_the_end):
            self._fall_back()
            return
        if is_at_the_end:
            cause = "the model magnifies even round-off past the tolerance. Loosen it, or use 'full'."
            raise StepError("tolerance_below_round_off", self.pending.step + 1, cause)
        # What was tightened since the anchor was tightened in vain.
        slack = max(tightness, 0.01) if anchor.step == Anchor(*self.anchors[-1]).step else 1.0
        self.acceptance.hold_to(anchor.relative)
        self._scale_threshold(slack * float(np.clip(_HIGH / used, 0.03, _TIGHTEN)))
        self._restart(anchor._replace(relative=self.acceptance.relative))

    def _fall_back(self) -> None:
        self.has_fallen_back, self._failure = True, None
        self._restart(Anchor(*self.anchors[0]))

    def _restart(self, anchor: Anchor) -> None:
        self.anchors = [*(kept for kept in self.anchors if kept[0] < anchor.step), anchor]
        self.pending.go_back_to(anchor.step)
        self.last_usage = 0.0
        if not self.has_fallen_back:
            self.equation.restart(anchor.errors)
            self.inner.restart(anchor.step + 1, History(*anchor.history), {})
