"""Full-order linear solves, by whichever method the matrix makes cheapest."""

import contextlib
import math

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from core.arrays import EPSILON, Array, Sparse, is_symmetric, norm, row_norms
from core.linalg import costs, pardiso
from core.linalg.condensation import Condensation
from core.linalg.factorisations import (
    BandedLU,
    DenseLU,
    Factorisation,
    SingularMatrixError,
    SparseLU,
    TridiagonalLU,
)
from core.linalg.iterative import (
    JACOBI_DIGIT,
    JACOBI_GRACE,
    MULTIGRID_SET_UP,
    MULTIGRID_SOLVE,
    KrylovSolver,
    jacobi_iteration_cost,
    jacobi_iterations,
)
from core.linalg.multigrid import Multigrid
from core.packing import Resumable

_WIDEST_BAND = 12  # beyond it, sparse LU beats LAPACK's banded one
_WIDEST_SPREAD = 1e9  # of the diagonal; beyond it, a Krylov method's residual sees only the large rows
_FEWEST_ITERATIONS = 8  # Krylov is not tried where a direct solve costs less than this many
_WORTH_ANOTHER = 60e6  # the cost of SuperLU's factorisation, from which other methods are tried
_WORTH_SAMPLING = 500e6  # and from which it pays to measure the fill
# Unknowns: milliseconds to factorise, yet large enough to show the fill's growth.
_SAMPLE_SIZES = (1000, 4000)
_RISKED = 0.05  # of a factorisation's cost, on finding out whether iterating is cheaper
_OVERRATED = 5  # times: how far a cut can overrate the cost of factorising, as it does for fins


def choose_factorisation(matrix: Sparse, rival: float = math.inf) -> Factorisation:
    """`rival` is the cost of solving by other means. Far beyond it, a rough guess of the costs will do."""
    size = matrix.shape[0]
    if size > 2 and matrix.nnz <= 3 * size and max(map(np.max, _reaches(matrix, np.arange(size)))) <= 1:
        return TridiagonalLU(size)
    if size <= 128 or matrix.nnz > 0.1 * size**2:
        return DenseLU(size)
    is_even = is_symmetric(matrix)
    order = reverse_cuthill_mckee(matrix if is_even else abs(matrix), symmetric_mode=is_even)
    envelope, ahead = _reaches(matrix, np.argsort(order).astype(np.int32))
    if max(envelope.max(), ahead.max()) <= _WIDEST_BAND:
        return BandedLU(matrix, order)
    separator = 1.5 * float(envelope.mean())  # about the size of a cut through the matrix graph
    superlu = SparseLU(size, 4.0 * matrix.nnz + 25 * separator**2)
    if superlu.factor_cost > _WORTH_ANOTHER and pardiso.library() and np.diff(matrix.indptr).all():
        guess = 10 * separator**3  # the operations of nested dissection in three dimensions
        return pardiso.Pardiso(
            matrix, superlu, guess if 2 * costs.FLOP * guess > _OVERRATED * rival else None
        )
    if superlu.factor_cost > _WORTH_SAMPLING:
        return SparseLU(size, min(superlu.entries, _sampled_fill(matrix)))
    return superlu


def _reaches(matrix: Sparse, position: Array) -> tuple[Array, Array]:
    """How far each row's entries lie before the diagonal and after it, with the unknowns in that order."""
    filled, places, reaches = (
        np.diff(matrix.indptr) > 0,
        position[matrix.indices],
        np.zeros((2, len(position))),
    )
    if matrix.nnz:
        starts = matrix.indptr[:-1][filled]
        reaches[0, filled] = position[filled] - np.minimum.reduceat(places, starts)
        reaches[1, filled] = np.maximum.reduceat(places, starts) - position[filled]
    before, after = reaches.clip(0)
    return before, after


def _sampled_fill(matrix: Sparse) -> float:
    """The factors' entries, extrapolated from two pieces of the mesh. A cut overrates fins and shells."""
    size, fills = matrix.shape[0], []
    nearest = breadth_first_order(abs(matrix), size // 2, return_predecessors=False)
    if len(nearest) < 2 * _SAMPLE_SIZES[1]:
        return np.inf
    with contextlib.suppress(SingularMatrixError):
        for count in _SAMPLE_SIZES:
            (piece := SparseLU(count, 0.0)).factor(matrix[nearest[:count]][:, nearest[:count]])
            fills.append(piece.entries)
        exponent = np.log(fills[1] / fills[0]) / np.log(_SAMPLE_SIZES[1] / _SAMPLE_SIZES[0])
        return float(fills[1] * (size / _SAMPLE_SIZES[1]) ** max(exponent, 1.1))
    return np.inf


class LinearSolver(Resumable):
    """Solves with one matrix after another, all of the same kind.

    Where a factorisation looks dear, `iterative` names a preconditioner that goes first: "jacobi", and then
    perhaps "multigrid". Each solve gives it the credit that the next method would have cost. Once the credit
    has run out, that method takes over for good.
    """

    saved = ("iterative", "credit", "solves", "spent", "iterated", "factored")

    def __init__(self, expected_solves: int) -> None:
        self._expected_solves = expected_solves
        self._direct: Factorisation | None = None
        self.iterative: str | None = None  # "" once it is known to be direct
        self.factored = False
        self.credit = 0.0
        self.solves = 0
        self.spent, self.iterated = 0.0, 0  # the present iterative method's cost, and its solves

    def set_matrix(self, matrix: Sparse, smooth: Array | None = None) -> None:
        """Factorises at the first solve that needs it. `smooth` is a uniform field, if not all ones."""
        self._condensation = Condensation.of(matrix)
        self._matrix = matrix = self._condensation.matrix if self._condensation else matrix
        self._smooth = np.ones(matrix.shape[0]) if smooth is None or self._condensation else smooth
        self._krylov: KrylovSolver | None = None
        self.factored = False
        if self._direct is None:
            self._iteration_cost = jacobi_iteration_cost(matrix)
            multigrid = (MULTIGRID_SOLVE + MULTIGRID_SET_UP / self._expected_solves) * self._iteration_cost
            self._direct = choose_factorisation(matrix, multigrid * self._expected_solves)
            self._allowance = self._direct.solve_cost + self._direct.factor_cost / self._expected_solves
            self._risk = _RISKED * self._direct.factor_cost
            self._may_use_multigrid = multigrid < self._allowance and is_symmetric(matrix)
        if self.iterative is None:
            diagonal = np.abs(matrix.diagonal())
            is_even = diagonal.max(initial=0.0) < _WIDEST_SPREAD * diagonal.min(initial=np.inf)
            is_sparse = isinstance(self._direct, SparseLU | pardiso.Pardiso)
            is_dear = self._allowance > _FEWEST_ITERATIONS * self._iteration_cost
            worth_trying = is_dear and self._direct.factor_cost > _WORTH_ANOTHER
            self._take_up("jacobi" if is_sparse and worth_trying and is_even else "")
            if self._multigrid_is_next and jacobi_iterations(matrix, self._smooth) > JACOBI_DIGIT:
                self._take_up("multigrid")

    @property
    def factor_cost(self) -> float:
        assert self._direct is not None
        if self.iterative:
            return (MULTIGRID_SET_UP if self.iterative == "multigrid" else 4) * self._iteration_cost
        return self._direct.factor_cost

    @property
    def solve_cost(self) -> float:
        assert self._direct is not None
        if self.iterative:
            return self.spent / self.iterated if self.iterated else self._usual_solve
        return self._direct.solve_cost

    @property
    def has_multigrid(self) -> bool:
        """It iterates, and has multigrid to do that with if need be. Rough solves then cost far less."""
        return bool(self.iterative) and self._may_use_multigrid

    def release(self) -> None:
        """Frees the matrix and what was made of it, until the next `set_matrix`."""
        self._direct = self._krylov = self._matrix = self._condensation = None

    def factor(self) -> Factorisation:
        assert self._direct is not None
        if not self.factored:
            self._direct.factor(self._matrix)
            self.factored = True
        return self._direct

    def solve(self, right_side: Array, target: float) -> Array:
        """A solution with a residual under `target`, or as small as round-off allows."""
        self.solves += 1
        if self._condensation is None:
            return self._solve(right_side, target)
        half = self._solve(self._condensation.right_side(right_side), target)
        return self._condensation.solution(half, right_side)

    def solve_rows(self, right_sides: Array, accuracy: float | Array) -> Array:
        """For the rows of a (k, n) array, each to a residual of `accuracy` times its norm, or less.

        Where the solver iterates, a rough solve to 0.1 takes about two cycles of multigrid.
        """
        if self.iterative or self._condensation:
            targets = accuracy * row_norms(right_sides)
            return np.array([self.solve(*pair) for pair in zip(right_sides, targets, strict=True)])
        self.solves += len(right_sides)
        return np.ascontiguousarray(self.factor().solve(right_sides.T).T)

    def _solve(self, right_side: Array, target: float) -> Array:
        while self.iterative and (self._krylov or self._matrix.diagonal().all()):
            solution, cost = self._iterate(right_side, target)
            if solution is not None:
                self.credit, self.spent, self.iterated = (
                    self.credit - cost,
                    self.spent + cost,
                    self.iterated + 1,
                )
                return solution
            self._take_up("multigrid" if self._multigrid_is_next else "")
        self.iterative = ""
        return self.factor().solve(right_side)

    def _iterate(self, right_side: Array, target: float) -> tuple[Array | None, float]:
        if not self._krylov:
            try:
                multigrid = Multigrid(self._matrix, self._smooth) if self.iterative == "multigrid" else None
            except SingularMatrixError:
                return None, 0.0
            self._krylov = KrylovSolver(self._matrix, multigrid)
        if self._multigrid_is_next:
            digits = math.log10(np.fmin(np.fmax(norm(right_side) / max(target, 1e-300), 1.0), 1 / EPSILON))
            self.credit += digits * JACOBI_DIGIT * self._iteration_cost
        else:
            self.credit += self._allowance
        return self._krylov.solve(right_side, target, self.credit)

    def _take_up(self, method: str) -> None:
        self.iterative, self._krylov, self.spent, self.iterated = method, None, 0.0, 0
        self.credit = self._risk
        if self._multigrid_is_next:
            self.credit = min(self._risk, JACOBI_GRACE * self._iteration_cost)

    @property
    def _multigrid_is_next(self) -> bool:
        return self.iterative == "jacobi" and self._may_use_multigrid

    @property
    def _usual_solve(self) -> float:
        return MULTIGRID_SOLVE * self._iteration_cost if self._may_use_multigrid else self._allowance
