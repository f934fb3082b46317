"""Krylov blocks of a linear model: a basis that needs no training run, and serves any input.

With K the matrix of one long time step, the first block is K^-1 times every load, and each next one is K^-1
times the mass times the last. Galerkin projection on the first j blocks matches j derivatives of the transfer
function, and the smaller ROMs are leading parts of the larger ones. A second-order model keeps one basis of
displacements: its first-order Krylov vectors are held as coordinates in that basis.

Where a diffusive model's solves are iterative, the blocks come from `rough` ones instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from core.arrays import Array, Sparse, pad, row_norms
from core.bases.growth import growing_modes
from core.bases.pencil import Pencil
from core.bases.rough import RoughBlocks, residual_factor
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
_SOLVE_ACCURACY = 1e-7  # all the levels share an iterative solve's error, so it is far below any tolerance
_SEARCH_ACCURACY = 1e-2  # of a solve that looks for growing modes, whose rates come from the true matrices
_ROUGH_SHARE = 0.25  # of a full solve's cost: three digits of twelve
_ROUGH_OUTPUTS = 3  # for each load; more would widen rough blocks by as much as these save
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
    """The blocks so far, and the pencil projected on them. All is held in equilibrated units.

    If the (outputs, n) `outputs` are given, the blocks may be rough. `solver` is that of another basis
    with the same matrices and step, whose factors it shares. With a `span`, the first block has the modes
    that would grow in it.
    """

    def __init__(
        self,
        pencil: Pencil,
        step: float,
        outputs: Sparse | None = None,
        solver: LinearSolver | None = None,
        span: float = 0.0,
    ) -> None:
        self._outputs, self._span = outputs, span
        self.step, self.paired = step, pencil.is_paired
        self.row_scales, self.column_scales = pencil.scales(step)
        scales = self.row_scales, self.column_scales
        self._pencil, self._projector = pencil, Projector(pencil.matrices, scales)
        self._loads = pencil.loads * self.row_scales
        self.is_symmetric = all(self._projector.symmetric)
        self.may_ring = not (self.is_symmetric and not self.paired and pencil.has_plausible_mass())
        self._growth = _LEVEL_GROWTH if self.may_ring else _DIFFUSIVE_GROWTH
        self.width = int(pencil.loads.any(axis=1).sum())  # of a block, at most
        self.solver = solver or LinearSolver(max(1, self.width) * (USUAL_BLOCKS + 2 if step else 1))
        if solver is None:
            self.solver.set_matrix(pencil.shifted(step, scales), 1 / self.column_scales)
        self.basis = GrowingBasis.of(np.zeros((0, pencil.loads.shape[1])))
        self.squares: Array = np.zeros((len(pencil.matrices), 0, 0))
        self.loads: Array = np.zeros((0, len(pencil.loads)))
        self.first_block: Array | None = None  # K^-1 times each load, as it was solved to round-off
        self.growth_rate = 0.0  # of the fastest mode that was found to grow
        self.sizes: list[int] = []  # of the levels, in vectors
        self._vectors: Array = np.zeros((0, 0, 1 + self.paired))  # the Krylov vectors, as coordinates
        has_few_outputs = outputs is not None and 0 < outputs.shape[0] <= _ROUGH_OUTPUTS * self.width
        is_plain = bool(step) and not self.may_ring and pencil.seeds is None
        self.is_rough = is_plain and has_few_outputs and self.solver.has_multigrid
        self._newest: int | None = None  # how many of them are the last block; None before the first

    @property
    def is_exhausted(self) -> bool:
        """No block would add anything."""
        return self._newest == 0

    @property
    def full_solve_cost(self) -> float:
        """Of one for a full-order step. The solver knows only what its own solves have cost."""
        is_cheaper = self.is_rough and self.solver.iterative and self.solver.iterated
        return self.solver.solve_cost / (_ROUGH_SHARE if is_cheaper else 1.0)

    @property
    def solve_cost(self) -> float:
        """For each row of a block, which shares its passes over the factors."""
        return (_ROUGH_SHARE if self.is_rough else 0.75) * self.full_solve_cost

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
        if self._newest is None and self._span and self.step:
            self._seed_growing_modes()
        while not self.is_exhausted and self.basis.size <= max(old, self._growth * old - 1):
            (self._add_rough_block if self.is_rough else self._add_block)()
        if self.basis.size > old:
            self._border()
            self.sizes.append(self.basis.size)

    def _seed_growing_modes(self) -> None:
        pencil, solve = self._pencil, partial(self._solved, accuracy=_SEARCH_ACCURACY)
        modes, self.growth_rate = growing_modes(pencil, self._projector, solve, self._span)
        if len(modes := modes * self.column_scales):
            seeds = modes if pencil.seeds is None else np.vstack([pencil.seeds, modes])
            self._pencil, self.is_rough = replace(pencil, seeds=seeds), False

    def _border(self) -> None:
        rows = self.basis.rows
        if len(added := rows[len(self.loads) :]):
            images = self._projector.images(added)
            if self.is_rough:
                self._rough.take_in(added, images)
            self.squares = self._projector.bordered(self.squares, rows, images)
            self.loads = np.vstack([self.loads, inner_products(added, self._loads)])

    @cached_property
    def _rough(self) -> RoughBlocks:
        assert self._outputs is not None
        loads = np.vstack([self._loads, self._outputs.toarray() * self.column_scales])
        blocks = RoughBlocks(self._projector, loads, self.step)
        for row in self.basis.rows[: len(self.loads), None]:  # of a basis that was stored
            blocks.take_in(row, self._projector.images(row))
        return blocks

    def _add_rough_block(self) -> None:
        rows = self.basis.rows
        residuals, accuracies = self._rough.next(rows, self.squares)
        self.basis.extend(self._solved(residuals, accuracies), _DEPENDENT)
        self._newest = self.basis.size - len(rows)
        self._border()

    def _solved(self, right_sides: Array, accuracy: float | Array) -> Array:
        solved = self.solver.solve_rows(right_sides, accuracy) if len(right_sides) else right_sides
        if not np.isfinite(solved).all():
            raise FloatingPointError
        return solved

    def _add_block(self) -> None:
        basis, times = self.basis, self._projector.times
        if self._newest is None:
            right_sides, last = self._first_right_sides(), None
        else:
            last = self._vectors[-self._newest :]
            right_sides = times(0, self._lifted(last.sum(axis=2)))
            if self.paired:
                right_sides += self.step * times(1, self._lifted(last[:, :, 0]))
        is_direct = not self.solver.iterative  # it may turn direct only after the first rows
        solved = self._solved(right_sides, _SOLVE_ACCURACY if self.step else _STEADY_ACCURACY)
        if last is None and is_direct:
            self.first_block = np.zeros_like(self._loads)
            self.first_block[self._loads.any(axis=1)] = solved[: self.width]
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
        """The loads, and those that stand for the initial velocity and the seeds, which join the basis."""
        pencil, loads = self._pencil, self._loads
        given = [part for part in (pencil.velocity, pencil.seeds) if part is not None and self.step]
        for vector in np.vstack([loads[:0], *given])[:, None] / self.column_scales:
            if vector.any():
                self.basis.extend(vector, _DEPENDENT)
                loads = np.vstack([loads, *self._projector.images(vector)[:-1]])
        return np.asarray(loads[loads.any(axis=1)])

    def _lifted(self, coordinates: Array) -> Array:
        """The last block of a first-order model lies in the last rows, and spares a pass over the others."""
        start = int((np.abs(coordinates) > _DEPENDENT).any(axis=0).argmax())
        return combinations(coordinates[:, start:], self.basis.rows[start : coordinates.shape[1]])

    def unmended(self) -> Array:
        """(outputs, m + 1): the error that rough solves have left in all the levels, for each unit load."""
        assert self._outputs is not None
        return self._rough.unseen(self.squares)[-self._outputs.shape[0] :, : len(self._loads)]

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
        return pad(self.basis.rows[:1] @ (velocity / self.column_scales), (self.basis.size,))

    def residual_operators(self) -> Operators:
        """The model's equations, tested against an orthonormal basis of the residuals that the ROM can leave.

        Those are few, as the blocks span each other's products: about as many as a block is wide. They are
        found by sampling random combinations of the equation's terms that the basis cannot see.
        """
        if self.is_rough:
            return self._first_order(*residual_factor(self._pencil, self.basis.rows, self.column_scales))
        projector, rows, random = self._projector, self.basis.rows, np.random.default_rng(0)
        blocks = [*self.squares, *self.loads.T[:, :, None]]
        probe = random.standard_normal((1, rows.shape[1]))
        sizes = [*np.abs(projector.images(probe)).max(axis=(1, 2)) / 4, *row_norms(self._loads)]
        units = np.repeat([1 / (size or 1.0) for size in sizes], [block.shape[1] for block in blocks])
        unseen = np.linalg.qr((np.hstack(blocks) * units).T, mode="complete")[0][:, len(rows) :].T
        residuals, count = GrowingBasis.of(np.zeros((0, rows.shape[1]))), self.width + 3
        while True:
            mixes = random.standard_normal((count, len(unseen))) @ unseen * units
            *states, loads = np.split(mixes, len(rows) * np.arange(1, len(self.squares) + 1), axis=1)
            lifted = combinations(np.vstack(states), rows).reshape(len(states), count, -1)
            terms = [
                loads @ self._loads,
                *(projector.times(index, part) for index, part in enumerate(lifted)),
            ]
            samples, before = sum(terms) / self.row_scales, residuals.size
            noise = _RESIDUAL_RANK * sum(row_norms(term / self.row_scales) for term in terms)
            residuals.extend(samples, np.minimum(noise / np.maximum(row_norms(samples), 1e-300), 1.0))
            if residuals.size < before + count - 1 or residuals.size >= len(unseen):
                break
            count *= 2
        tests = residuals.rows / self.row_scales
        images = np.vstack([projector.transposed_times(index, tests) for index in range(len(self.squares))])
        squares = inner_products(images, rows).reshape(len(self.squares), len(tests), len(rows))
        return self._first_order(squares, inner_products(tests, self._loads))

    def _first_order(self, squares: Array, loads: Array) -> Operators:
        """The pencil's equations, tested against some rows, in the first-order coordinates."""
        if not self.paired:
            return Operators(squares[0], -squares[1], loads[:, :-1], loads[:, -1])
        mass, damping, stiffness = squares
        E, A = in_turns(0 * mass, mass, 1), in_turns(-stiffness, -damping, 1)
        return Operators(E, A, loads[:, :-1], loads[:, -1] - damping @ self.initial_velocity)

    def progress(self) -> Packable:
        """With the basis, all that `resume` needs."""
        names = ("squares", "loads", "sizes", "_vectors", "_newest", "is_rough", "growth_rate")
        return {name.lstrip("_"): getattr(self, name) for name in names}

    def resume(self, progress: Packable, rows: Array) -> None:
        """`rows` are the basis in the model's units."""
        self.basis = GrowingBasis.of(rows / self.column_scales)
        self.squares, self.loads, self.sizes = progress["squares"], progress["loads"], list(progress["sizes"])
        self._vectors, self._newest = progress["vectors"], progress["newest"]
        self.growth_rate = progress.get("growth_rate", 0.0)
        if self.sizes:  # a recurrence cannot go on from rough blocks
            self.is_rough = progress.get("is_rough", False)
