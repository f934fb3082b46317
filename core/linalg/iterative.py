"""Preconditioned Krylov solvers, which report what each solve has cost."""

import math

from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from core.arrays import Array, Sparse, is_symmetric
from core.linalg import costs
from core.linalg.multigrid import Multigrid
from core.linalg.products import applier

# In Jacobi iterations, as measured on 3-D conduction.
MULTIGRID_SET_UP = 170
MULTIGRID_SOLVE = 130  # for six digits, whatever the mesh
_MULTIGRID_ITERATION = 8  # two sweeps, a residual, and the same again on the coarse levels
# Up to so many for a digit, the diagonal is faster than multigrid; so many more are about its set-up.
JACOBI_DIGIT, JACOBI_GRACE = 12, 50


def jacobi_iteration_cost(matrix: Sparse) -> float:
    return 15 * costs.CALL + 0.45 * int(matrix.nnz) + 4 * costs.VECTOR_ENTRY * int(matrix.shape[0])


def jacobi_iterations(matrix: Sparse, smooth: Array) -> float:
    """For a digit. It follows from the least condition number that the `smooth` vector's energy allows."""
    energy = abs(smooth @ (matrix @ smooth))
    condition = 2 * abs(smooth**2 @ matrix.diagonal()) / energy if energy else math.inf
    return math.log(10) / 2 * math.sqrt(condition)


class KrylovSolver:
    """CG for a symmetric matrix and else BiCGSTAB, preconditioned by its diagonal or by multigrid."""

    def __init__(self, matrix: Sparse, multigrid: Multigrid | None) -> None:
        self._method = cg if multigrid or is_symmetric(matrix) else bicgstab
        self._operator = LinearOperator(matrix.shape, applier(matrix), dtype=float)
        self._precondition = multigrid.cycle if multigrid else (1 / matrix.diagonal()).__mul__
        self._application_cost = jacobi_iteration_cost(matrix) * (_MULTIGRID_ITERATION if multigrid else 1)

    def solve(self, right_side: Array, target: float, budget: float) -> tuple[Array | None, float]:
        """A solution with a residual under `target`, or None if the budget runs out; and the cost."""
        applications = 0

        def precondition(vector: Array) -> Array:
            nonlocal applications
            applications += 1
            return self._precondition(vector)

        iterations = budget / self._application_cost / (1 if self._method is cg else 2)
        solution, status = self._method(
            self._operator,
            right_side,
            rtol=1e-15,
            atol=target,
            maxiter=max(1, min(int(iterations), 10 * len(right_side))),
            M=LinearOperator(self._operator.shape, precondition, dtype=float),
        )
        return solution if status == 0 else None, applications * self._application_cost
