"""`auto` under a residual tolerance: reduced steps where they pass, and the cheapest repair elsewhere."""

import dataclasses
import math

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.accuracy.full_order import FullOrder
from core.arrays import Array, row_norms
from core.bases.residuals import BLOCK, Enricher
from core.budget import NEGLIGIBLE, Budget
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.linalg import costs
from core.spaces.learning import absorb, negligible
from core.spaces.linear_space import LinearSpace
from core.spaces.space import EXACT, Space
from core.specs.simulation import AdaptationSpec
from core.stepping.choice import choose_stepper
from core.stepping.linear import LinearStepper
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
_STEPS_TO_SPARE = 8  # reduced ones, which the budget must cover before full-order steps end


class Auto(ResidualControlled):
    """A linear model's basis is enriched by preconditioned residuals.

    Otherwise, and whenever the budget refuses, it takes a stretch of full-order steps and then adds their
    states to the basis. The stretches lengthen while the reduced steps between them do not pay.
    """

    saved = (
        *("counters", "full", "space", "stepper", "enricher", "budget", "uncredited", "spent_before"),
        *("stretch", "full_steps_left", "snapshots", "threshold", "margin", "miss", "steps", "dimensions"),
    )

    def __init__(
        self, problem: Problem, acceptance: Acceptance, space: Space, spec: AdaptationSpec, learning: bool
    ) -> None:
        super().__init__(problem, acceptance)
        self.space = space
        self.full = FullOrder(problem, acceptance, _LEARNING_ACCURACY if learning else None)
        self.stepper = choose_stepper(problem, acceptance, space, spec)
        self.margin = _LEARNING_TRIGGER if learning else 1.0
        self.enricher = (
            Enricher(problem, space, self.full.jacobian) if isinstance(space, LinearSpace) else None
        )
        self.budget = Budget(learning)
        self.uncredited = 0  # reduced steps; what they saved is known only once the model is loaded
        self.spent_before = 0.0  # the latest reduced steps, and the repair that led to them
        self.stretch, self.steps, self.dimensions = 1, 0, 0
        self.full_steps_left: int | None = None  # None while taking reduced steps
        self.snapshots: list[tuple[int, Array]] = []  # the latest of this stretch, with their steps
        self.threshold = 0.0
        self.miss = 0.0  # the worst residual ahead at the last enrichment, in thresholds
        self._learning = learning
        self._largest = space.dimension + _ROOM_TO_GROW
        if problem.grid.has_past:
            self._go_on_from(1, problem.initial_history())

    def _take_steps(self, step: int) -> Block:
        if self.full_steps_left == 0:
            self._try_to_reduce_again(step)
        if self.full_steps_left is not None or not (block := self._reduced_steps(step)):
            block = self._full_step(step)
        self.steps, self.dimensions = self.steps + len(block), self.dimensions + len(block) * block.dimension
        return block

    def _go_on_from(self, step: int, history: History) -> None:
        self.space.extend(np.array(history), EXACT)
        self.stepper.restart(history)
        self.full_steps_left, self.snapshots = None, []

    def report(self) -> Report:
        report, size = super().report(), self.space.size
        solves = self.full.jacobian.solver.solves + (self.enricher.slow_solver.solves if self.enricher else 0)
        notes = report.notes
        if not self._learning and size > TOO_SMALL_TO_REDUCE and 2 * self.dimensions > size * self.steps:
            notes += (
                "Most steps were hardly reduced, as that would not have paid. A looser tolerance may be "
                "faster; or use `learn`, and start later runs from the learned ROM.",
            )
        return dataclasses.replace(report, full_solves=solves, notes=notes)

    def _reduced_steps(self, step: int) -> Block | None:
        stepper = self.stepper
        if not isinstance(stepper, LinearStepper) and not self._is_worth_going_on(step):
            return None
        for _ in range(_ROUNDS_AT_ONE_STEP):
            if stepper.stalled and not self._enrich(step):
                if self.margin == 1:
                    break
                self.margin = 1.0  # the steps may yet meet what was asked
            spent = stepper.spent
            block = stepper.advance(step, self.problem.steps - step + 1, self.margin)
            self.budget.spend(stepper.spent - spent)
            if block:
                self.uncredited += len(block)
                return block
        return None

    def _is_worth_going_on(self, step: int) -> bool:
        """Nonlinear reduced steps can cost more than full ones."""
        if self.stepper.step_cost() < _CHEAP_STEP * self.problem.residual_cost:
            return True
        self.full.jacobian.prepare(step, self.stepper.history.last)
        return self._allows(0.0)

    def _credit_savings(self) -> None:
        self.budget.spend(-self.uncredited * self.full.step_cost())
        self.uncredited = 0

    def _allows(self, cost: float, to_finish: float = math.inf) -> bool:
        self._credit_savings()
        return self.budget.allows(cost, self.problem.steps * self.full.step_cost(), to_finish)

    def _affords(self, cost: float, step: int, rounds_left: float = math.inf) -> bool:
        """A repair must also be repaid by the steps that are left, unless it is for later jobs or slight."""
        left, reduced = self.problem.steps - step + 1, self.stepper.step_cost()
        is_repaid = left * (self.full.step_cost() - reduced) > cost or self._learning or cost < NEGLIGIBLE
        return is_repaid and self._allows(cost, rounds_left * cost + left * reduced)

    def _enrich(self, step: int) -> bool:
        stepper, space, enricher = self.stepper, self.space, self.enricher
        if enricher is None or space.dimension >= min(self._largest, space.size):
            return False
        assert isinstance(stepper, LinearStepper)
        directions = stepper.missing_directions(BLOCK)
        if not len(directions):
            return False
        earlier, self.miss = self.miss, max(1.0, float(row_norms(stepper.misses).max()))
        # Misses that fall geometrically foretell how many rounds are left.
        rounds = 1 + math.log(self.miss) / math.log(earlier / self.miss) if earlier > self.miss else math.inf
        cost = enricher.cost(step, len(directions)) + self._rebuild_cost()
        if not self._affords(cost, step, rounds):
            return False
        self.budget.spend(cost)
        grew = enricher.enrich(step, directions)
        self.counters.refinements += 1
        stepper.expect_repair(_WASTE_SHARE * cost / stepper.step_cost())
        if self._learning:
            self.margin = _LEARNING_TARGET
        return grew

    def _rebuild_cost(self) -> float:
        size = self.space.dimension
        return 200 * costs.CALL + 3 * costs.dense_factorisation(size) + 10 * costs.product(size, size, size)

    def _full_step(self, step: int) -> Block:
        if self.full_steps_left is None:
            self.full.restart(history := self.stepper.history)
            self.full.jacobian.commit(step, history.last)
            self._credit_savings()
            has_paid = self.budget.spent <= self.spent_before
            self.full_steps_left = self.stretch = max(2, self.stretch // 2) if has_paid else 2 * self.stretch
        block = self.full.advance(step)
        self.full_steps_left -= 1
        self.snapshots = [*self.snapshots[1 - BLOCK :], (step, block.coordinates[0])]
        self.threshold = float(block.thresholds[0])
        return block

    def _try_to_reduce_again(self, step: int) -> None:
        space, problem, history = self.space, self.problem, self.full.history
        cost = space.extension_cost(len(self.snapshots)) + space.extension_cost(1) + self._rebuild_cost()
        must_compress = space.dimension >= self._largest
        if must_compress:
            cost += space.extension_cost(space.dimension // 2)
        # Coming back with nothing to spare would only fail again.
        if not self._affords(2 * cost + _STEPS_TO_SPARE * self.stepper.step_cost(), step):
            self.full_steps_left = max(self.stretch, BLOCK)
            return
        self.spent_before = self.budget.spent
        self.budget.spend(cost)
        if must_compress:
            space.compress(self._largest - _ROOM_TO_GROW // 2)
            self.counters.compressions += 1
        absorb(space, problem, self.snapshots, negligible(problem, self.threshold, history.last))
        self._go_on_from(step, history)
        self.counters.refinements += 1
