"""Passes over a window: run the ROM, estimate its error, improve it, and repeat while the budget allows."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from core.arrays import Array, Sparse, leading_true
from core.budget import Budget
from core.discrete.problem import History, Problem
from core.estimates.obstacles import output_gradients
from core.estimates.two_levels import LOWER_LEVEL, SAFETY, Estimate, Goal, TwoLevels, state_gaps
from core.linalg import costs
from core.linalg.factorisations import SingularMatrixError
from core.roms.improvement import GROWTH, Improver, Pass
from core.roms.sampled_rom import SampledRom
from core.stepping.window import Trajectory, Window, WindowRunner

NEWTON_SHARE = 0.003  # of the tolerance, for each step's solve; ringing magnifies that sixfold
_WORTH_AN_ESTIMATE = 4.0  # times the tolerance: passes that differ by more need none to be refused
_APART = 0.3  # of the state's motion: passes that differ by more have lost each other
_FEWEST_PASSES = 3  # show whether they converge, so the budget must allow as many
_SHORTEST_WINDOW = 16  # steps, which is as many as a pass checks
_USUAL_GAIN = 8.0  # in the misfit from one pass, until two have shown theirs
_AMPLE = 0.1  # a misfit that leaves room for later jobs with other inputs
_INVESTED = 0.02  # of the full-order run: what one more pass may cost, to bring the misfit down to that
_SMALLEST_STEP = 50 * costs.CALL  # of a nonlinear ROM


class Covered(NamedTuple):
    window: Window
    run: Trajectory
    estimate: Estimate


class Price(NamedTuple):
    """Of going on, as `Budget.allows` takes it."""

    cost: float = 0.0
    to_finish: float = math.inf
    is_sure: bool = True


class Passes:
    """What it holds beside the ROM is dear to make, and is in no checkpoint."""

    improver_type: Callable[[Problem, SampledRom, Sparse, Goal, Budget], Improver] = Improver

    def __init__(self, problem: Problem, rom: SampledRom, goal: Goal, budget: Budget) -> None:
        self._problem, self._rom, self._goal, self._budget = problem, rom, goal, budget
        self._improver: Improver | None = None
        self.obstacle: str | None = None
        self.price = Price()  # that the budget has last refused

    @property
    def counts(self) -> Array:
        """The passes that improved the ROM, its compressions, and the full-order solves."""
        own = self._improver
        return np.array([own.passes, own.compressions, own.linearised.solves] if own else [0, 0, 0])

    def window(self, first: int, count: int, history: History) -> Window:
        """From exact states."""
        coordinates = self._rom.space.take_in(np.array(history[::-1]), self._problem.system.initial_state)
        return Window(first, count, coordinates, 0 * coordinates)

    def cover(self, window: Window, horizon: int, claim: Callable[[], bool]) -> Covered | None:
        """The window, or a first part of it; None if the budget for the steps up to `horizon` runs out.

        The ROM is improved only with a `claim`.
        """
        running = 2 * window.steps * self._rom.experience.reduced_step
        try:
            if self._allows(running, horizon, 2 * running) and self._is_ready(window, horizon, claim):
                return self._covered(window, horizon, claim)
        except (SingularMatrixError, FloatingPointError):
            self.obstacle = "the model is singular at its initial state"
        return None

    def learn(self, steps: Sequence[int], states: Array) -> None:
        """From (k, n) full-order states."""
        try:
            if improver := self._improving():
                if not self._rom.space.levels:
                    improver.begin()
                improver.learn(steps, states)
        except (SingularMatrixError, FloatingPointError):
            self.obstacle = "the model is singular at its initial state"

    def _covered(self, window: Window, horizon: int, claim: Callable[[], bool]) -> Covered | None:
        rom, budget, misfits = self._rom, self._budget, list[float]()
        previous, improving, found, is_seeded = None, 0.0, None, False
        while True:
            runner = WindowRunner(rom.space, self._problem, window, NEWTON_SHARE * self._goal.share)
            window, run = runner.window, runner.run(rom.experience.smooth)
            budget.spend(running := runner.set_up_cost + run.cost)
            misfit, worst, estimating = self._change(window, run, previous), np.zeros(0, int), running
            growth, change = None, misfit
            if misfit <= _WORTH_AN_ESTIMATE and rom.space.is_sampled:
                estimate = TwoLevels(runner, rom.fields, self._goal, previous).estimate(run)
                budget.spend(estimating := estimate.cost)
                # Once is enough: what is then left at rest is only the rim of what the ROM has found.
                if not is_seeded and (growth := estimate.growth) is not None:
                    estimate, is_seeded = estimate._replace(misfit=_WORTH_AN_ESTIMATE), True
                is_cheap = improving + running + estimating < _INVESTED * horizon * rom.experience.full_step
                invests = improving and is_cheap and not found and estimate.misfit > _AMPLE
                if estimate.misfit <= 1 and (found := Covered(window, run, estimate)) and not invests:
                    self._note_costs(run)
                    rom.space.note_run(run.states)
                    return found
                misfit, worst = max(misfit, min(estimate.misfit, _WORTH_AN_ESTIMATE)), estimate.worst
            if not (improver := self._improving()):
                return None
            self._note_costs(run)
            # After a small level, the estimate compares with the same one as before, and shows no progress.
            is_near = previous is not None and previous.states.shape[1] > LOWER_LEVEL * rom.space.dimension
            misfits.append(change if is_near else misfit)
            cost, windows = (
                max(improving, improver.pass_cost()) + running,
                (horizon + 1 - window.first) / window.steps,
            )
            if not (
                self._allows(cost, horizon, (_passes_left(misfits) * cost + estimating) * windows) and claim()
            ):
                return None
            shorter, spent = self._shortened(window, run, previous, len(misfits)), budget.spent
            if (turned := improver.improve(Pass(runner, run, previous, misfit, worst, growth))) is None:
                self.price = Price(math.inf)
                return None
            previous, improving = run if turned is window else None, budget.spent - spent
            window, misfits = (turned._replace(steps=shorter), []) if shorter else (turned, misfits)

    def _is_ready(self, window: Window, horizon: int, claim: Callable[[], bool]) -> bool:
        """Makes it so, if the budget allows."""
        if self._rom.space.is_ready:
            return True
        if not (improver := self._improving()):
            return False
        if not self._rom.space.levels:
            linearised, running = improver.linearised, window.steps * _SMALLEST_STEP
            passes = (_FEWEST_PASSES - 1) * (improver.pass_cost() - linearised.factor_cost + 2 * running)
            cost = linearised.factor_cost + linearised.blocks_cost + passes
            if not (self._allows(cost, horizon, _FEWEST_PASSES * cost) and claim()):
                return False
            improver.begin()
        elif not claim():
            return False
        improver.resample()
        return True

    def _improving(self) -> Improver | None:
        if not (self._improver or self.obstacle):
            if isinstance(gradients := output_gradients(self._problem), str):
                self.obstacle = gradients
            else:
                self._improver = self.improver_type(
                    self._problem, self._rom, gradients, self._goal, self._budget
                )
                if not self._rom.experience.reduced_step:
                    self._rom.expect_full_step(self._improver.linearised.full_step_cost(0.0))
        return self._improver

    def _allows(self, cost: float, horizon: int, to_finish: float) -> bool:
        """Passes often stall near the tolerance where long terms are abrupt, or a structure rings."""
        is_steady = self._rom.experience.smooth and not self._rom.space.is_paired
        is_sure = is_steady or not self._improver or self._improver.linearised.is_linear_plant
        self.price = Price(_FEWEST_PASSES * cost, to_finish + cost, is_sure)
        return self._budget.allows(cost, horizon * self._rom.experience.full_step, to_finish, is_sure)

    def _note_costs(self, run: Trajectory) -> None:
        """The full model needs at least as many Jacobians as its ROM. The budget must rest on no more."""
        steps = max(1, len(run.outputs))
        self._rom.note_reduced_step(run.cost / steps)
        if self._improver:
            self._rom.expect_full_step(self._improver.linearised.full_step_cost(run.refreshes / steps))

    def _change(self, window: Window, run: Trajectory, previous: Trajectory | None) -> float:
        """Of the outputs since the last pass, over what is allowed."""
        other = (previous or run).outputs[: window.steps]
        if min(len(run.outputs), len(other)) < window.steps:
            return math.inf
        return self._goal.usage(window, run, SAFETY * np.abs(run.outputs - other))

    def _shortened(
        self, window: Window, run: Trajectory, previous: Trajectory | None, passes: int
    ) -> int | None:
        """The steps up to where the last two passes part, as they do behind a front or a wave."""
        agreed = leading_true(state_gaps(run, previous or run, self._rom.space.is_paired) <= _APART)
        count = max(_SHORTEST_WINDOW, min(agreed, window.steps // 2))
        return count if passes >= _FEWEST_PASSES and max(agreed, count) < window.steps else None


def _passes_left(misfits: Sequence[float]) -> float:
    """At the rate of the last two, in units of the last one's cost. Each costs more than the one before.

    A pass's change shows the error of the one before it, so the first two misfits tell of the same run.
    """
    known = [misfit for misfit in misfits[1:] or misfits if 0 < misfit < math.inf][-3:]
    rate = math.log(known[0] / known[-1]) / (len(known) - 1) if len(known) > 1 else math.log(_USUAL_GAIN)
    if not (rate > 0 and known and known[-1] == misfits[-1]):
        return math.inf
    count, dearer = max(1.0, math.log(known[-1]) / rate), (1 + GROWTH) ** 2
    return float((dearer ** min(count, 50) - 1) / (dearer - 1) * dearer)
