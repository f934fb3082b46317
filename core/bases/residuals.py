"""Enrichment of a linear model's basis by preconditioned residuals."""

import numpy as np

from core.arrays import Array
from core.discrete import diagnosis
from core.discrete.jacobian import FrozenJacobian
from core.discrete.problem import Problem
from core.linalg.factorisations import SingularMatrixError
from core.linalg.solver import LinearSolver
from core.packing import Resumable
from core.spaces.linear_space import LinearSpace

BLOCK = 8  # basis vectors added at once
_FAST_ROUNDS = 2  # before a second factorisation is worth its cost
_SLOW_STEPS = 1 / 16  # of the run: the time step of the slow preconditioner
_KRYLOV_ACCURACY = 1e-6  # a step's true residual is checked afterwards, so more digits would be wasted


class Enricher(Resumable):
    """Adds K^-1 r for the residuals r of failed steps, which puts their exact solutions in the span.

    K^-1 spreads a residual only as far as one time step does, so slow parts of the solution would take
    many rounds. Every other round therefore solves with the matrix of a much longer step.
    """

    saved = ("rounds", "slow_solver", "slow_usable")

    def __init__(self, problem: Problem, space: LinearSpace, jacobian: FrozenJacobian) -> None:
        self._problem, self._space, self._jacobian = problem, space, jacobian
        self.rounds = 0
        self.slow_solver = LinearSolver(expected_solves=4 * BLOCK)
        self.slow_usable = problem.steps * _SLOW_STEPS >= 4
        self._slow_matrix_is_set = False

    def cost(self, step: int, directions: int) -> float:
        self._jacobian.commit(step, self._problem.system.initial_state)
        solver, count = self._jacobian.solver, self._depth(directions) * directions
        factorising = solver.factor_cost if self._is_slow_round and not self.slow_solver.solves else 0.0
        return self._space.extension_cost(count) + 0.6 * count * solver.solve_cost + factorising

    def enrich(self, step: int, directions: Array) -> bool:
        """`directions` are residuals in the coordinates of the residual factor. True if the span grew."""
        space, slow, before = self._space, self._is_slow_round, self._space.dimension
        residuals = space.lift_residuals(directions)
        self.rounds += 1
        try:
            vectors = self._precondition(self._slow() if slow else self._jacobian.solver, residuals)
        except SingularMatrixError:
            if not slow:
                raise diagnosis.singular(self._problem, step) from None
            self.slow_usable = False
            return self.enrich(step, directions)
        if np.isfinite(vectors).all():
            space.extend(vectors, 1e-11)
        return space.dimension > before

    @property
    def _is_slow_round(self) -> bool:
        return self.slow_usable and self.rounds >= _FAST_ROUNDS and self.rounds % 2 == 0

    def _slow(self) -> LinearSolver:
        if not self._slow_matrix_is_set:
            problem = self._problem
            long_step = problem.span * _SLOW_STEPS
            system, moment = problem.system, problem.inputs.at(1)
            self.slow_solver.set_matrix(system.step_matrix(system.initial_state, moment, 1.0, long_step))
            self._slow_matrix_is_set = True
        return self.slow_solver

    def _depth(self, directions: int) -> int:
        return max(1, BLOCK // 2 // directions) if self._problem.steps > 1 else 1

    def _precondition(self, solver: LinearSolver, residuals: Array) -> Array:
        """K^-1 r; and for a thin block its next Krylov vectors, which show where that correction moves."""
        levels = [solver.solve_rows(residuals, _KRYLOV_ACCURACY)]
        for _ in range(self._depth(len(residuals)) - 1):
            pushed = np.array([self._problem.system.mass_times(vector) for vector in levels[-1]])
            scale = np.abs(pushed).max()
            if not 0 < scale < np.inf:
                break
            levels.append(solver.solve_rows(pushed / scale, _KRYLOV_ACCURACY))
        return np.vstack(levels)
