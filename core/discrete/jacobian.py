"""The full-order step matrix, kept factorised for as long as it serves."""

import numpy as np

from core.arrays import Array, Sparse
from core.discrete import diagnosis
from core.discrete.problem import Problem
from core.linalg.factorisations import SingularMatrixError
from core.linalg.newton import Linearisation
from core.linalg.solver import LinearSolver
from core.packing import Packable


class FrozenJacobian(Linearisation):
    """The full-order step matrix. A checkpoint holds where it was taken, not its factors."""

    saved = ("taken_at", "solver", "refreshes")

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.step = 1
        self.solver = LinearSolver(max(1, problem.steps // (1 + problem.grid.changes)))
        self.taken_at: tuple[int, Array] | None = None
        self.refreshes = 0

    @property
    def ready(self) -> bool:
        stencil = self._problem.stencil
        return self.taken_at is not None and stencil(self.taken_at[0]) == stencil(self.step)

    def refresh(self, point: Array) -> None:
        self.taken_at = self.step, point
        self.refreshes += 1
        self._assemble()

    def _assemble(self) -> None:
        assert self.taken_at is not None
        problem, (step, point) = self._problem, self.taken_at
        weights = problem.stencil(step)
        matrix = problem.system.step_matrix(point, problem.inputs.at(step), weights.a0, weights.b0)
        if not np.isfinite(matrix.data).all():
            # An infinite slope, as of sqrt at 0, would stop Newton where leaving it out does not.
            matrix.data[~np.isfinite(matrix.data)] = 1.0
        self.solver.set_matrix(matrix)

    def solve(self, residual: Array, target: float) -> Array:
        return self.solver.solve(residual, target)

    def solve_once(self, matrix: Sparse, residual: Array, target: float) -> Array:
        """With another matrix of the same pattern. It is then no longer `ready`."""
        self.taken_at, self.refreshes = None, self.refreshes + 1
        self.solver.set_matrix(matrix)
        return self.solver.solve(residual, target)

    @property
    def constant(self) -> bool:  # type: ignore[override]
        return self._problem.system.linear

    @property
    def refresh_cost(self) -> float:
        return self.solver.factor_cost + (0 if self.constant else 4 * self._problem.residual_cost)

    @property
    def iteration_cost(self) -> float:
        return self.solver.solve_cost + self._problem.residual_cost

    @property
    def patience(self) -> float:  # type: ignore[override]
        return 2 + 0.5 * self.refresh_cost / self.iteration_cost

    def restore(self, snapshot: dict[str, Packable]) -> None:
        super().restore(snapshot)
        if self.taken_at is not None:
            # The method is chosen from the first matrix, as it was in the interrupted run.
            self.solver.set_matrix(self._problem.first_matrix)
            self._assemble()
            if snapshot["solver"]["factored"]:
                self.solver.factor()

    def prepare(self, step: int, state: Array) -> None:
        """Makes the solver, and so its costs, available."""
        self.step = step
        if self.taken_at is None:
            self.solver.set_matrix(self._problem.first_matrix)
        if not self.ready:
            self.refresh(state)

    def commit(self, step: int, state: Array) -> None:
        """For when solves are sure to follow: factorises now, which turns estimated costs into counts."""
        self.prepare(step, state)
        try:
            if not self.solver.iterative:
                self.solver.factor()
        except SingularMatrixError:
            raise diagnosis.singular(self._problem, step) from None
