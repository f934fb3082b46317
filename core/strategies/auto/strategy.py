"""The `auto` strategy: reduced steps where they pass, and the cheapest repair where they do not."""

import dataclasses

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.accuracy.full_order import FullOrder
from core.arrays import Array, row_norms
from core.bases.residuals import BLOCK, Enricher
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.linalg import costs
from core.spaces.learning import absorb, negligible
from core.spaces.linear_space import LinearSpace
from core.spaces.space import EXACT, Space
from core.specs.simulation import AdaptationSpec
from core.stepping.choice import choose_engine
from core.stepping.linear import LinearEngine
from core.strategies.auto.budget import Budget
from core.strategies.base import Report
from core.strategies.residual_controlled import ResidualControlled

TOO_SMALL_TO_REDUCE = 200  # unknowns; a note that such a model was not reduced would only be noise
_ROUNDS_AT_ONE_STEP = 6  # of enrichment, before a step is left to the full model
_ROOM_TO_GROW = 200  # basis vectors, before the least used are dropped
# A learning job repairs early and deeply, so that later jobs need no factorisation at all.
_LEARNING_ACCURACY = 1e-8
_LEARNING_TRIGGER, _LEARNING_TARGET = 0.7, 0.3  # shares of the threshold
_CHEAP_STEP = 3  # residual evaluations: a reduced step that costs less beats any full one
_WASTE_SHARE = 0.3  # of a repair's cost, which may go on steps that are taken past the next failure
_STEPS_TO_SPARE = 8  # reduced ones, which the budget must cover before a burst ends


class Auto(ResidualControlled):
    """A linear model's basis is enriched by preconditioned residuals.

    Otherwise, and whenever the budget refuses, it takes a burst of full-order steps and then adds
    their states to the basis. Bursts lengthen while the reduced steps between them do not pay.
    """

    saved = (
        *("counters", "full", "space", "engine", "enricher", "budget"),
        *("burst", "burst_left", "recent", "threshold", "margin", "reached", "dimensions"),
    )

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        space: Space,
        spec: AdaptationSpec,
        learning: bool,
        full_step: float = 0.0,
    ) -> None:
        super().__init__(acceptance)
        self.problem, self.space = problem, space
        self.full = FullOrder(problem, acceptance, _LEARNING_ACCURACY if learning else None)
        self.engine = choose_engine(problem, acceptance, space, spec)
        self.margin = _LEARNING_TRIGGER if learning else 1.0
        self.enricher = (
            Enricher(problem, space, self.full.jacobian) if isinstance(space, LinearSpace) else None
        )
        self.budget = Budget(problem.steps, learning)
        self.burst, self.reached, self.dimensions = 1, 0, 0
        self.burst_left: int | None = None  # None while taking reduced steps
        self.recent: list[tuple[int, Array]] = []  # of this burst
        self.threshold = 0.0
        self._learning, self._known_full_step = learning, full_step  # a cost that an earlier job has found
        self._largest = space.dimension + _ROOM_TO_GROW
        if problem.start and problem.start.has_past:
            self._go_on_from(1, problem.initial_history())

    def _take_steps(self, step: int) -> Block:
        if self.burst_left == 0:
            self._try_to_leave_burst(step)
        if self.burst_left is not None or not (block := self._reduced_steps(step)):
            if self.burst_left is None:
                self._start_burst(step)
            block = self._full_step(step)
        self.reached, self.dimensions = step + len(block) - 1, self.dimensions + len(block) * block.dimension
        return block

    def _go_on_from(self, step: int, history: History) -> None:
        """Reduced steps that are taken again have saved nothing."""
        self.budget.forfeit(self.reached + 1 - step)
        self.engine.restart(history, self.space.extend(np.array(history), EXACT))
        self.burst_left, self.recent, self.reached = None, [], step - 1

    def is_outrun(self, step: int, watching: float) -> bool:
        if self.burst_left is None or self._learning or self.budget.balance(step, self.full.step_cost()) > 0:
            return False
        steps, own = self.problem.steps, self.full.step_cost()
        return (steps - step) * (own + watching) > steps * max(self._known_full_step, own)

    def charge(self, cost: float) -> None:
        self.budget.spent += cost

    def report(self) -> Report:
        report, size = super().report(), self.space.size
        solves = self.full.jacobian.solver.solves + (self.enricher.slow_solver.solves if self.enricher else 0)
        notes = report.notes
        if not self._learning and size > TOO_SMALL_TO_REDUCE and 2 * self.dimensions > size * self.reached:
            notes += (
                "Most steps were hardly reduced, as that would not have paid. A looser tolerance may be "
                "faster; or use `learn`, and start later runs from the learned ROM.",
            )
        return dataclasses.replace(report, full_solves=solves, notes=notes)

    def _reduced_steps(self, step: int) -> Block | None:
        engine, budget = self.engine, self.budget
        if not isinstance(engine, LinearEngine) and not self._worth_going_on(step):
            return None
        for _ in range(_ROUNDS_AT_ONE_STEP):
            if engine.stalled and not self._enrich(step):
                if self.margin == 1:
                    break
                self.margin = 1.0  # the steps may yet meet what was asked
            spent = engine.spent
            block = engine.attempt(step, self.problem.steps - step + 1, self.margin)
            budget.spent += engine.spent - spent
            if block:
                budget.reduced_steps += len(block)
                return block
        return None

    def _worth_going_on(self, step: int) -> bool:
        """Nonlinear reduced steps can cost more than full ones."""
        if self.engine.step_cost() < max(
            _CHEAP_STEP * self.problem.residual_cost, 0.5 * self._known_full_step
        ):
            return True
        self.full.jacobian.prepare(step, self.engine.history().last)
        return self.budget.balance(step, self.full.step_cost()) > 0

    def _affords(self, cost: float, step: int) -> bool:
        return self.budget.affords(cost, step, self.full.step_cost(), self.engine.step_cost())

    def _enrich(self, step: int) -> bool:
        engine, space, enricher = self.engine, self.space, self.enricher
        if enricher is None or space.dimension >= min(self._largest, space.size):
            return False
        assert isinstance(engine, LinearEngine)
        directions = engine.missing_directions(BLOCK)
        if not len(directions):
            return False
        self.budget.note_worst_miss(float(row_norms(engine.misses).max()))
        cost = enricher.cost(step, len(directions)) + self._rebuild_cost()
        if not self._affords(cost, step):
            return False
        self.budget.spent += cost
        grew = enricher.enrich(step, directions)
        self.counters.refinements += 1
        engine.expect_repair(_WASTE_SHARE * cost / engine.step_cost())
        if self._learning:
            self.margin = _LEARNING_TARGET
        return grew

    def _rebuild_cost(self) -> float:
        size = self.space.dimension
        return 200 * costs.CALL + 3 * costs.dense_factorisation(size) + 10 * costs.product(size, size, size)

    def _start_burst(self, step: int) -> None:
        self.full.restart(history := self.engine.history())
        self.full.jacobian.commit(step, history.last)
        paid = self.budget.end_stint(self.full.step_cost())
        self.burst = max(2, self.burst // 2) if paid else 2 * self.burst
        self.burst_left, self.recent = self.burst, []

    def _full_step(self, step: int) -> Block:
        assert self.burst_left is not None
        block = self.full.advance(step)
        self.burst_left = max(0, self.burst_left - 1)
        self.recent = [*self.recent[1 - BLOCK :], (step, block.coordinates[0])]
        self.threshold = float(block.thresholds[0])
        return block

    def _try_to_leave_burst(self, step: int) -> None:
        space, problem = self.space, self.problem
        cost = space.extension_cost(len(self.recent)) + space.extension_cost(1) + self._rebuild_cost()
        must_compress = space.dimension >= self._largest
        if must_compress:
            cost += space.extension_cost(space.dimension // 2)
        # Coming back with nothing to spare would only fail again.
        if not self._affords(2 * cost + _STEPS_TO_SPARE * self.engine.step_cost(), step):
            self.burst_left = max(self.burst, BLOCK)
            return
        self.budget.begin_stint()
        self.budget.spent += cost
        if must_compress:
            space.compress(self._largest - _ROOM_TO_GROW // 2)
            self.counters.compressions += 1
        assert self.full.history is not None
        history = History(*self.full.history)
        absorb(space, problem, self.recent, negligible(problem, self.threshold, history.last))
        self.engine.restart(history, space.extend(np.array(history), EXACT))
        self.counters.refinements += 1
        self.burst_left, self.recent = None, []
