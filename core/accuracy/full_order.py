"""Full-order steps: for the strategies, for training, and as the reference of a comparison."""

from core.accuracy.acceptance import Acceptance
from core.arrays import Array, norm
from core.discrete import diagnosis
from core.discrete.jacobian import FrozenJacobian
from core.discrete.predictor import Predictor
from core.discrete.problem import History, Problem, StepEquation
from core.discrete.records import Block
from core.discrete.steep_storage import SteepStorage
from core.discrete.stepper import Stepper
from core.linalg import costs
from core.linalg.factorisations import SingularMatrixError
from core.linalg.newton import Iterate, newton
from core.packing import Packable
from core.specs.simulation import ToleranceSpec

NEAR_ROUND_OFF = 1e-12  # of a step's known terms: what Newton's method reaches on ordinary models
_POLISHES = 6  # each gains 16 digits on a penalty, of which 1e36 is usual


class FullOrder(Stepper):
    """Iterates to `accuracy` times the step's known terms; with None, only to the tolerance."""

    saved = ("acceptance", "jacobian", "predictor", "steps_taken", "newton_solves")

    def __init__(
        self, problem: Problem, acceptance: Acceptance, accuracy: float | None = NEAR_ROUND_OFF
    ) -> None:
        self.problem, self.acceptance = problem, acceptance
        self.jacobian = FrozenJacobian(problem)
        self._states: tuple[Array, Array] | None = None
        self.predictor = Predictor()
        self.steps_taken = 0
        self.newton_solves = 0
        self._accuracy = NEAR_ROUND_OFF if accuracy is None and acceptance.spec.scale_aware else accuracy

    @property
    def history(self) -> History:
        return History(*self._states) if self._states else self.problem.initial_history()

    def restart(self, history: History) -> None:
        self._states = history
        self.predictor.restart(*history)

    def snapshot(self) -> dict[str, Packable]:
        """One that has taken no step does not load the model for its history."""
        return {**super().snapshot(), "history": self._states}

    def restore(self, snapshot: dict[str, Packable]) -> None:
        super().restore(snapshot)
        self._states = snapshot["history"]

    @property
    def _needs_guess(self) -> bool:
        return bool(self.jacobian.solver.iterative) or not self.jacobian.constant

    def step_cost(self) -> float:
        """What a step has cost on average, or is expected to."""
        jacobian, size = self.jacobian, self.problem.model.size
        solves = self.newton_solves / self.steps_taken if self.steps_taken else 1.0
        refreshes = max(0, jacobian.refreshes - 2) / max(self.steps_taken, 1)
        set_up = 20 * costs.CALL + costs.ENTRY * (int(self.problem.system.mass.nnz) + 4 * size)
        guess = 0.0 if jacobian.constant else self.problem.residual_cost
        return set_up + guess + solves * jacobian.iteration_cost + refreshes * jacobian.refresh_cost

    def advance(self, step: int, limit: int = 1, margin: float = 1.0) -> Block:
        """One step, which is as exact as was asked at the outset, whatever the `margin`."""
        problem, history = self.problem, self.history
        equation = problem.equations.at(step, history)
        solves_before = self.jacobian.solver.solves
        try:
            state, defect, _ = self._solve(equation, self.acceptance.aim(equation))
        except SingularMatrixError:
            raise diagnosis.singular(problem, step) from None
        outputs = problem.system.outputs(state, equation.moment)
        accepted, residual, threshold = self.acceptance.judge(equation, state, defect, outputs, reduced=False)
        if not accepted:
            raise diagnosis.refused_step(problem, equation, state, residual, threshold)
        self._states = history.then(state)
        if problem.loop:
            problem.loop.close(step, outputs)
        if self._needs_guess:
            self.predictor.push(state)
        self.steps_taken += 1
        self.newton_solves += self.jacobian.solver.solves - solves_before
        return Block.single(step, len(state), residual, threshold, outputs, state)

    def _solve(self, equation: StepEquation, threshold: float) -> Iterate:
        jacobian, history, round_off = self.jacobian, equation.history, self.problem.round_off
        jacobian.prepare(equation.step, history.last)
        target = threshold
        if self._accuracy is not None:
            target = min(threshold, self._accuracy * norm(equation.known) / round_off.imbalance)
        guesses = [history.last]
        if self._needs_guess and len(self.predictor.differences) > 1:
            guesses.insert(0, self.predictor.guess(history.last))
        detour = SteepStorage(self.problem.system, equation, jacobian.solve_once).detour()
        for guess in guesses:
            found = newton(
                equation.residual, guess, jacobian, target, threshold, round_off.ceiling, detour=detour
            )
            if found.size <= threshold:
                return found
            if diagnosis.is_swamped(self.problem, equation, found.point, found.size):
                raise SingularMatrixError
            if found.size <= round_off.ceiling(found.point):
                return self._polished(equation, found, threshold)
        return found

    def _polished(self, equation: StepEquation, found: Iterate, threshold: float) -> Iterate:
        """Newton stops at the largest rows' round-off. Iterative refinement may yet get below it."""
        for _ in range(_POLISHES if self.problem.round_off.penalty_weights is not None else 0):
            state = found.point - self.jacobian.solve(found.residual, 0.4 * threshold)
            residual = equation.residual(state)
            if not norm(residual) < 0.5 * found.size:
                break
            if (found := Iterate(state, residual, norm(residual))).size <= threshold:
                break
        return found


def reference_solver(problem: Problem, accuracy: float = NEAR_ROUND_OFF) -> FullOrder:
    """Its tolerance only says when Newton's method has failed."""
    return FullOrder(problem, Acceptance(ToleranceSpec(relative=1e-5), problem), accuracy)
