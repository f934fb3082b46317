"""Krylov blocks of a linear model: a basis that needs no training run, and serves any input.

With K the matrix of one long time step, the first block is K^-1 times every load, and each next one is K^-1
times the mass times the last. Galerkin projection on the first j blocks matches j derivatives of the transfer
function, and the smaller ROMs are leading parts of the larger ones. A second-order model keeps one basis of
displacements: its first-order Krylov vectors are held as coordinates in that basis.
"""

import math
from collections.abc import Callable

import numpy as np

from core.arrays import Array, pad, row_norms
from core.bases.pencil import Pencil
from core.discrete.problem import Problem
from core.linalg import costs
from core.linalg.factorisations import SingularMatrixError
from core.linalg.orthogonal import GrowingBasis, combinations, inner_products
from core.linalg.paired import in_turns
from core.linalg.solver import LinearSolver
from core.packing import Packable
from core.spaces.operators import Operators
from core.spaces.projector import Projector

_DEPENDENT = 1e-12  # a new vector that adds less than this share of itself is dropped
_SOLVE_ACCURACY = (
    1e-7  # of an iterative solve: an error that all the levels share, so far below any tolerance
)
_STEADY_ACCURACY = 1e-12  # a steady problem has no later block to make up for the first
USUAL_BLOCKS = 8  # at the default tolerance, for conduction
_USUAL_STEPS = 10_000  # more are partly taken for accuracy, and not for a wider spectrum
_RINGING_STEP = 0.25  # of the long step, for a structure whose high modes the scheme does not damp
# Levels that are closer than this agree even while both are wrong. A diffusive model converges steadily.
_LEVEL_GROWTH, _DIFFUSIVE_GROWTH = 1.1, 1.05
_RESIDUAL_RANK = 1e-10  # of a residual's terms: what the solves' round-off leaves outside its subspace


def long_step(problem: Problem, paired: bool = False) -> float:
    """Between the time step and the horizon, so that both ends of the spectrum converge alike."""
    rings = paired and problem.spec.time.scheme == "crank_nicolson"
    oversampling = math.pow(max(1.0, problem.steps / _USUAL_STEPS), 0.25)
    return oversampling * problem.dt * math.sqrt(problem.steps) / 3 * (_RINGING_STEP if rings else 1.0)


class KrylovBasis:
    """The blocks so far, and the pencil projected on them. All is held in equilibrated units."""

    def __init__(self, pencil: Pencil, step: float) -> None:
        self.step, self.paired = step, pencil.is_paired
        self.row_scales, self.column_scales = pencil.scales(step)
        self._pencil = pencil = pencil.scaled(self.row_scales, self.column_scales)
        self._projector = Projector(pencil.matrices)
        is_symmetric = all(self._projector.symmetric) and not self.paired
        self.may_ring = not (is_symmetric and pencil.has_plausible_mass())
        self._growth = _LEVEL_GROWTH if self.may_ring else _DIFFUSIVE_GROWTH
        self.width = int(pencil.loads.any(axis=1).sum())  # of a block, at most
        self.solver = LinearSolver(max(1, self.width) * (USUAL_BLOCKS + 2 if step else 1))
        self.solver.set_matrix(pencil.shifted(step))
        self.basis = GrowingBasis.of(np.zeros((0, pencil.loads.shape[1])))
        self.squares: Array = np.zeros((len(pencil.matrices), 0, 0))
        self.loads: Array = np.zeros((0, len(pencil.loads)))
        self.first_block: Array | None = None  # K^-1 times each load, as it was solved to round-off
        self.sizes: list[int] = []  # of the levels, in vectors
        self._vectors: Array = np.zeros((0, 0, 1 + self.paired))  # the Krylov vectors, as coordinates
        self._newest: int | None = None  # how many of them are the last block; None before the first

    @property
    def is_exhausted(self) -> bool:
        """No block would add anything."""
        return self._newest == 0

    @property
    def solve_cost(self) -> float:
        """For each row of a block, which shares its passes over the factors."""
        return 0.75 * self.solver.solve_cost

    def level_cost(self) -> float:
        count = max(self.width, math.ceil((self._growth - 1) * self.basis.size))
        blocks, length = math.ceil(count / max(1, self.width)), self._pencil.loads.shape[1]
        products = sum(matrix.nnz for matrix in self._pencil.matrices) * 1.5 * costs.ENTRY
        block = self.basis.extension_cost(self.width, length) + 100 * costs.CALL
        return blocks * block + count * (self.solve_cost + products)

    def grow(self, wants_more: Callable[[], bool]) -> bool:
        """Adds levels for as long as they are wanted and add anything. False if a solve broke down."""
        try:
            while not self.is_exhausted and wants_more():
                self.add_level()
        except (SingularMatrixError, FloatingPointError):
            return False
        return True

    def add_level(self) -> None:
        """Adds blocks until the basis has grown enough. Raises SingularMatrixError."""
        old = self.basis.size
        while not self.is_exhausted and self.basis.size <= max(old, self._growth * old - 1):
            self._add_block()
        if self.basis.size > old:
            self.squares = self._projector.bordered(self.squares, self.basis.rows)
            self.loads = np.vstack([self.loads, inner_products(self.basis.rows[old:], self._pencil.loads)])
            self.sizes.append(self.basis.size)

    def _add_block(self) -> None:
        basis = self.basis
        if self._newest is None:
            right_sides, last = self._first_right_sides(), None
        else:
            last = self._vectors[-self._newest :]
            right_sides = self._product(0, self._lifted(last.sum(axis=2)))
            if self.paired:
                right_sides += self.step * self._product(1, self._lifted(last[:, :, 0]))
        is_direct = not self.solver.iterative  # it may turn direct only after the first rows
        solved = (
            self.solver.solve_rows(right_sides, _SOLVE_ACCURACY if self.step else _STEADY_ACCURACY)
            if len(right_sides)
            else right_sides
        )
        if not np.isfinite(solved).all():
            raise FloatingPointError
        if last is None and is_direct:
            loads = self._pencil.loads
            self.first_block = np.zeros_like(loads)
            self.first_block[loads.any(axis=1)] = solved[: self.width]
        new = basis.extend(solved, _DEPENDENT)[:, :, None]
        if self.paired:  # the velocity, times the step, is the change of position
            before = 0.0 if last is None else pad(last[:, :, :1], new.shape)
            new = np.concatenate([new, new - before], axis=2)
        shape = basis.size, new.shape[2]
        vectors = GrowingBasis.of(
            pad(self._vectors, (len(self._vectors), *shape)).reshape(len(self._vectors), math.prod(shape))
        )
        vectors.extend(new.reshape(len(new), math.prod(shape)), _DEPENDENT)
        has_more = self.step and basis.size < basis.rows.shape[1]
        self._newest = vectors.size - len(self._vectors) if has_more else 0
        self._vectors = vectors.rows.reshape(vectors.size, *shape)

    def _first_right_sides(self) -> Array:
        pencil, loads = self._pencil, self._pencil.loads
        given = [part for part in (pencil.velocity, pencil.seeds) if part is not None and self.step]
        for vector in np.vstack([loads[:0], *given]):
            if vector.any():
                self.basis.extend(vector[None], _DEPENDENT)
                loads = np.vstack([loads, *(matrix @ vector for matrix in pencil.matrices[:-1])])
        return loads[loads.any(axis=1)]

    def _lifted(self, coordinates: Array) -> Array:
        """The last block of a first-order model lies in the last rows, and spares a pass over the others."""
        start = int((np.abs(coordinates) > _DEPENDENT).any(axis=0).argmax())
        return combinations(coordinates[:, start:], self.basis.rows[start : coordinates.shape[1]])

    def _product(self, index: int, rows: Array) -> Array:
        matrix = self._pencil.matrices[index]
        return np.array([matrix @ row for row in rows])

    def first_block_in_the_rom(self) -> Array:
        """(m + 1, p): what Galerkin's method makes of `first_block`, which only round-off sets apart."""
        powers = self._pencil.weights(self.step)
        try:
            return np.linalg.solve(np.tensordot(powers, self.squares, 1), self.loads).T
        except np.linalg.LinAlgError:
            return np.zeros(self.loads.shape[::-1])

    def operators(self) -> Operators:
        """The Galerkin ROM in first-order form."""
        lower = self._first_order(self.squares, self.loads)
        if not self.paired:
            return lower
        one = np.eye(self.basis.size)  # the positions' derivatives are the velocities
        upper = in_turns(one, 0 * one, 1), in_turns(0 * one, one, 1), 0 * lower.B, self.initial_velocity
        return Operators(*map(in_turns, upper, lower))

    @property
    def initial_velocity(self) -> Array:
        """Its (p,) coordinates. It is the first vector, if it is not zero."""
        velocity = self._pencil.velocity
        if velocity is None or not self.step:
            return np.zeros(self.basis.size)
        return pad(self.basis.rows[:1] @ velocity, (self.basis.size,))

    def residual_operators(self) -> Operators:
        """The model's equations, tested against an orthonormal basis of the residuals that the ROM can leave.

        Those are few, as the blocks span each other's products: about as many as a block is wide. They are
        found by sampling random combinations of the equation's terms that the basis cannot see.
        """
        pencil, rows, random = self._pencil, self.basis.rows, np.random.default_rng(0)
        blocks = [*self.squares, *self.loads.T[:, :, None]]
        sizes = [np.abs(matrix.data).max(initial=0.0) for matrix in pencil.matrices] + list(
            row_norms(pencil.loads)
        )
        units = np.repeat([1 / (size or 1.0) for size in sizes], [block.shape[1] for block in blocks])
        unseen = np.linalg.qr((np.hstack(blocks) * units).T, mode="complete")[0][:, len(rows) :].T
        residuals, count = GrowingBasis.of(np.zeros((0, rows.shape[1]))), self.width + 3
        while True:
            mixes = random.standard_normal((count, len(unseen))) @ unseen * units
            *states, loads = np.split(mixes, len(rows) * np.arange(1, len(self.squares) + 1), axis=1)
            lifted = combinations(np.vstack(states), rows).reshape(len(states), count, -1)
            terms = [loads @ pencil.loads, *(self._product(index, part) for index, part in enumerate(lifted))]
            samples, before = sum(terms) / self.row_scales, residuals.size
            noise = _RESIDUAL_RANK * sum(row_norms(term / self.row_scales) for term in terms)
            residuals.extend(samples, np.minimum(noise / np.maximum(row_norms(samples), 1e-300), 1.0))
            if residuals.size < before + count - 1 or residuals.size >= len(unseen):
                break
            count *= 2
        tests = residuals.rows / self.row_scales
        images = np.vstack([np.ascontiguousarray(tests @ matrix) for matrix in pencil.matrices])
        squares = inner_products(images, rows).reshape(len(self.squares), len(tests), len(rows))
        return self._first_order(squares, inner_products(tests, pencil.loads))

    def _first_order(self, squares: Array, loads: Array) -> Operators:
        """The pencil's equations, tested against some rows, in the first-order coordinates."""
        if not self.paired:
            return Operators(squares[0], -squares[1], loads[:, :-1], loads[:, -1])
        mass, damping, stiffness = squares
        E, A = in_turns(0 * mass, mass, 1), in_turns(-stiffness, -damping, 1)
        return Operators(E, A, loads[:, :-1], loads[:, -1] - damping @ self.initial_velocity)

    def progress(self) -> Packable:
        """With the basis, all that `resume` needs."""
        names = ("squares", "loads", "sizes", "_vectors", "_newest")
        return {name.lstrip("_"): getattr(self, name) for name in names}

    def resume(self, progress: Packable, rows: Array) -> None:
        """`rows` are the basis in the model's units."""
        self.basis = GrowingBasis.of(rows / self.column_scales)
        self.squares, self.loads, self.sizes = progress["squares"], progress["loads"], list(progress["sizes"])
        self._vectors, self._newest = progress["vectors"], progress["newest"]
