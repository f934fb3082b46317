"""Reduced steps without hyper-reduction: for plug-ins, LSPG, and the classical ROM."""

from core.accuracy.acceptance import Acceptance
from core.arrays import Array
from core.discrete.predictor import Predictor
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.linalg import costs
from core.spaces.space import Space
from core.stepping.projection import Projection
from core.stepping.reduced import ReducedStepper


class ProjectedStepper(ReducedStepper):
    saved = ("states", "predictor", "projection", "built_for", "stalled", "spent")

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        space: Space,
        classical: bool,
        least_squares: bool,
        rom_tolerance: float,
    ) -> None:
        super().__init__(problem, acceptance, space, classical)
        self.projection = Projection(problem, least_squares)
        self.states: tuple[Array, Array] | None = None
        self.predictor = Predictor()
        self.built_for = space.version
        self._rom_tolerance = rom_tolerance
        self._reference = self.offset @ space.basis.rows if self.offset.any() else None

    def advance(self, step: int, limit: int, margin: float = 1.0) -> Block | None:
        problem, acceptance, history = self.problem, self.acceptance, self.history
        if self.built_for != self.space.version:
            self.built_for = self.space.version
            self.projection.forget()
        equation = problem.equations.at(step, history)
        basis = self.space.basis.rows[: self.free]
        guess = self.predictor.guess(history.last)
        target = self._rom_tolerance * acceptance.aim(equation)
        self.spent += self.step_cost() + (0 if self.projection.jacobian.ready else self._jacobian_cost())
        found = self.projection.solve(equation, basis, self._reference, guess, target)
        outputs = problem.system.outputs(found.state, equation.moment)
        verdict = acceptance.judge(equation, found.state, found.residual, outputs, margin)
        self.stalled = not verdict.accepted
        if self.stalled:
            return None
        self.states = history.then(found.state)
        self.predictor.push(found.state)
        self.space.basis.note_usage(found.coordinates[None])
        return Block.single(step, self.dimension, verdict.residual, verdict.threshold, outputs, found.state)

    @property
    def history(self) -> History:
        return History(*self.states) if self.states else self.problem.initial_history()

    def restart(self, history: History) -> None:
        self.states, self.stalled = history, False
        self.predictor.restart(*history)

    def _jacobian_cost(self) -> float:
        products = 3 * costs.product(self.free, self.space.size, self.free)
        return (6 + 0.5 * self.free) * self.problem.residual_cost + products

    def step_cost(self) -> float:
        iteration = self.problem.residual_cost + 2 * costs.product(1, self.free, self.space.size)
        refreshes = 4.0 if self.projection.least_squares else 0.1
        return (
            50 * costs.CALL
            + 3 * iteration
            + (not self.problem.system.linear) * refreshes * self._jacobian_cost()
        )
