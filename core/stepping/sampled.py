"""Hyper-reduced steps of a nonlinear model: speculate on sampled rows, then verify in full."""

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.arrays import Array, norm
from core.discrete.diagnosis import DIVERGED
from core.discrete.predictor import Predictor
from core.discrete.problem import Equations, History, Problem, StepEquation
from core.discrete.records import Block
from core.discrete.round_off import ROUND_OFF
from core.linalg import costs
from core.linalg.factorisations import SingularMatrixError
from core.linalg.newton import DenseLinearisation, newton
from core.linalg.orthogonal import combinations
from core.models.dense import DenseDynamics
from core.models.form import FormModel
from core.spaces.operators import AtParameters
from core.spaces.sampled_space import SampledSpace
from core.stepping.reduced import ReducedStepper

_PATIENCE = 4  # iterations, which cost about as much as a sampled Jacobian
_LIFT_BYTES = 32 * 2**20  # of states that are verified together
_SHORTEST_WINDOW, _LONGEST_WINDOW = 4, 64  # steps speculated at once: after a miss, and at most


class SampledStepper(ReducedStepper):
    space: SampledSpace
    saved = (
        "coordinates",
        "states",
        "predictor",
        "window",
        "jacobian",
        "built_for",
        "stalled",
        "spent",
        "has_moved",
    )

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        space: SampledSpace,
        classical: bool,
        rom_tolerance: float,
        verify: bool = True,
    ) -> None:
        super().__init__(problem, acceptance, space, classical)
        self._at = AtParameters(space, problem.parameters)
        self._rom_tolerance, self._verify = rom_tolerance, verify
        self.coordinates = space.anchors[[0, 0]]
        self.states: tuple[Array, Array] | None = None
        self.has_moved = False
        self.predictor = Predictor()
        self.window = _SHORTEST_WINDOW
        self.jacobian = DenseLinearisation(problem.system.linear, _PATIENCE)
        self.built_for: tuple[int, tuple[float, ...]] | None = None
        self._equations: Equations | None = None
        self._longest_window = int(
            np.clip(_LIFT_BYTES // (8 * space.size), _SHORTEST_WINDOW, _LONGEST_WINDOW)
        )
        self._lifted = np.empty((0, space.size))

    def advance(self, step: int, limit: int, margin: float = 1.0) -> Block | None:
        problem = self.problem
        count = 1 if problem.loop else problem.grid.alike(step, min(limit, self.window))
        self._build(step)
        speculated = self._speculate(step, count)
        outputs = self._at.outputs(speculated, problem.inputs.window(step, count)[: len(speculated)])
        if self._verify:
            block = self._verified(step, speculated, outputs, margin)
        else:
            unknown = np.full(len(speculated), np.nan)
            thresholds = np.full(len(speculated), self.acceptance.spec.residual or np.nan)
            block = Block(
                step, self.dimension, unknown, thresholds, outputs, speculated, self.space.basis.frozen()
            )
        good = len(block)
        self.stalled = good < count
        self.window = _SHORTEST_WINDOW if self.stalled else min(self._longest_window, 2 * self.window)
        self.spent += count * self._speculation_cost() + (good + self.stalled) * self._verification_cost()
        if not good:
            return None
        self.coordinates = np.vstack([self.coordinates[:1], speculated[:good]])[[-1, -2]]
        self.space.basis.note_usage(speculated[:good])
        self.has_moved = True
        return block

    def _build(self, step: int) -> None:
        key = self.space.version, tuple(self.problem.stencil(step))
        if self._equations is not None and self.built_for == key:
            return
        if self.built_for != key:
            self.jacobian.forget()
        self.built_for, self.coordinates = key, self.padded(self.coordinates)
        model, parameters = self.problem.model, self.problem.parameters
        assert isinstance(model, FormModel)
        terms = [samples.reduced_term(term, self.free) for samples, term in self.space.sampled_terms()]
        dynamics = DenseDynamics(self._at.galerkin(self.free), terms, parameters, model.input_names)
        self._equations = Equations(self.problem, dynamics)

    def _speculate(self, step: int, count: int) -> Array:
        """Coordinates for up to `count` steps; fewer if a reduced solve fails."""
        assert self._equations is not None
        history, fixed = History(*self.coordinates), self.offset[self.free :]
        acceptance, standstill = self.acceptance, 0.0
        speculated = np.empty((count, self.space.dimension))
        for index in range(count):
            equation = self._equations.at(step + index, history)
            standstill = max(standstill, equation.standstill) if acceptance.spec.relative else 0.0
            target = self._rom_tolerance * acceptance.forecast(step + index, standstill)
            guess = self.predictor.guess(history.last)
            solved = self._solve(equation, guess[: self.free], fixed, target)
            if solved is None:
                return speculated[:index]
            speculated[index] = solved
            history = history.then(solved)
            self.predictor.push(solved)
        return speculated

    def _solve(self, equation: StepEquation, guess: Array, fixed: Array, target: float) -> Array | None:
        def whole(moving: Array) -> Array:
            return np.concatenate([moving, fixed]) if len(fixed) else moving

        self.jacobian.follow(lambda moving: equation.jacobian(whole(moving))[:, : self.free])
        target = max(target, ROUND_OFF * norm(equation.known))
        try:
            found = newton(
                lambda moving: equation.residual(whole(moving)),
                guess,
                self.jacobian,
                target,
                trust_guess=True,
            )
        except SingularMatrixError:
            return None
        usable = found.size <= target / self._rom_tolerance and norm(found.point) < DIVERGED
        return whole(found.point) if usable else None

    def _verified(self, step: int, speculated: Array, outputs: Array, margin: float) -> Block:
        """The steps before the first whose true residual misses its threshold."""
        problem, acceptance, history = self.problem, self.acceptance, self.history
        if len(self._lifted) < len(speculated):
            self._lifted = np.empty((self._longest_window, self.space.size))
        states = combinations(speculated, self.space.basis.rows, out=self._lifted[: len(speculated)])
        residuals, thresholds = np.zeros((2, len(states)))
        good = 0
        for state, output in zip(states, outputs, strict=True):
            equation = problem.equations.at(step + good, history)
            verdict = acceptance.judge(equation, state, equation.residual(state), output, margin)
            if not verdict.accepted:
                break
            residuals[good], thresholds[good] = verdict.residual, verdict.threshold
            history, good = history.then(state), good + 1
        self.states = history.last.copy(), history.before.copy()  # the next block reuses the buffer
        lift = self.space.basis.frozen()
        return Block(
            step, self.dimension, residuals[:good], thresholds[:good], outputs[:good], speculated[:good], lift
        )

    @property
    def history(self) -> History:
        if self.states:
            return History(*self.states)
        if not self.has_moved:
            return self.problem.initial_history()
        return History(*self.padded(self.coordinates) @ self.space.basis.rows)

    def restart(self, history: History) -> None:
        self.states, self.coordinates, self.stalled = history, self.coordinates_of(history), False
        self.predictor.restart(*self.coordinates)

    def _speculation_cost(self) -> float:
        size, samples = self.space.dimension, self.space.companions
        sampled = sum(len(term.rows) * (1 + len(term.arguments)) for term in samples)
        evaluation = costs.CALL * (8 + 8 * len(samples)) + 0.25 * size * (2 * size + sampled)
        return 3 * evaluation + costs.product(1, size, 1)

    def _verification_cost(self) -> float:
        lifting = (2 * costs.FLOP * self.space.dimension + 3 * costs.VECTOR_ENTRY) * self.space.size
        return (
            15 * costs.CALL
            + lifting
            + self.problem.residual_cost
            + costs.ENTRY * int(self.problem.system.mass.nnz)
        )

    def step_cost(self) -> float:
        return self._speculation_cost() + self._verification_cost()
