"""The error of reported steps, from their residuals. It is the dual-weighted residual, carried through time.

To first order the error e = true state - reported state obeys the step's equation, with K = -df/dx:

    (a0 E + b0 K_k) e_k = -(a1 E + b1 K_k-1) e_k-1 - a2 E e_k-2 - r_k.

It is solved by Galerkin's method in a basis W of the ROM's states and the dual space. The dual matters most:
a Galerkin ROM's residual is orthogonal to its own basis.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from core.accuracy.acceptance import Forces
from core.arrays import Array, Sparse, pad
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.estimates.projected_slopes import projected_slopes
from core.linalg import costs
from core.linalg.orthogonal import GrowingBasis, combinations, inner_products
from core.linalg.paired import PairedBasis, as_states
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.packing import Resumable
from core.spaces.operators import AtParameters, Operators
from core.spaces.projector import Projector
from core.spaces.space import Space
from core.stepping.propagator import residual_coordinates, weighted_inputs

_ROOM = 120  # vectors beyond the dual's and the ROM's, before the least used are dropped
_NEGLIGIBLE = 1e-7  # of a state; and round-off, where residuals are computed from coordinates in W:
_EXACT = 1e-13
_RESIDUAL_DIRECTIONS = 2  # from each window, for the part of the error that has not yet spread


class Evidence:
    """What the residuals of a window's accepted steps were. Their linear parts follow from coordinates."""

    def __init__(self) -> None:
        self.states: dict[int, Array] = {}
        self.residuals: dict[int, Array] = {}
        self.forces: dict[int, Forces] = {}  # by the first step of their block

    def saw_step(self, step: int, state: Array, residual: Array) -> None:
        self.states[step], self.residuals[step] = state.copy(), residual

    def saw_forces(self, first: int, forces: Forces) -> None:
        self.forces[first] = forces


class _InW(NamedTuple):
    """Products of size n that hold until W or the ROM changes."""

    rom: Array
    coordinates: Array  # (p, w): of the ROM's rows
    loads: tuple[Array, Array]  # W B and W c

    def is_of(self, rom: Array) -> bool:
        return rom.shape == self.rom.shape and rom.ctypes.data == self.rom.ctypes.data


class ErrorEquation(Resumable):
    saved = ("basis", "squares", "errors", "rom_size", "rom_mark", "stiffness", "views")

    def __init__(self, problem: Problem, dual: Array, gradients: Sparse, space: Space | None = None) -> None:
        self._space = space
        self._problem, self._gradients, size = problem, gradients, problem.model.size
        is_paired, system = is_second_order(problem.model), problem.system
        self._dual = as_states(dual, size)
        matrices = (system.mass, -system.A) if isinstance(system, FormSystem) else (system.mass,)
        self._projector = Projector(matrices)
        self.basis = (PairedBasis if is_paired else GrowingBasis).of(np.zeros((0, size)))
        self.squares: Array = np.zeros((2, 0, 0))  # W E W^T and -W A W^T
        self.errors: Array = np.zeros((2, 0))  # of the last two steps, the latest first
        self.views: Array = np.zeros((gradients.shape[0], 0))  # C W^T
        self.rom_size, self.rom_mark = 0, 0.0  # the ROM's rows that W holds, and a number that tells them
        self.slopes = projected_slopes(problem)
        self.spent = 0.0
        self._in_w: _InW | None = None
        self.stiffness: Array = np.zeros((0, 0))  # W K W^T, at the last step

    def advance(self, history: History, blocks: Sequence[Block], evidence: Evidence) -> Array:
        """The (steps, outputs) errors of the steps that follow `history`."""
        self._take_in(blocks, evidence)
        if not self.basis.size:  # no output reads the state, or nothing has moved yet
            return np.zeros((sum(map(len, blocks)), self._gradients.shape[0]))
        tested = self._tested_residuals(history, blocks, evidence)
        problem, (mass, linear), first = self._problem, self.squares, blocks[0].first
        rows, (last, before), errors = self.basis.rows, self.errors, np.empty_like(tested)
        self.slopes.project_on(rows)
        earlier = linear + self.slopes.at(history.last, first - 1)
        factored = None
        for index, (step, state) in enumerate(self._states(blocks, evidence)):
            weights = a0, a1, a2, b0, b1 = problem.stencil(step)
            has_changed = state is not None and self.slopes.move_to(state, step)
            stiffness = linear + self.slopes.matrix if has_changed else earlier
            if has_changed or factored != weights:
                factors, pivots, _ = lapack.dgetrf(a0 * mass + b0 * stiffness)
                factored, self.spent = weights, self.spent + costs.dense_factorisation(len(rows))
            known = tested[index] + mass @ (a1 * last + a2 * before) + (b1 * (earlier @ last) if b1 else 0.0)
            errors[index] = -lapack.dgetrs(factors, pivots, known)[0]
            last, before, earlier = errors[index], last, stiffness
        self.errors, self.stiffness = np.array([last, before]), earlier
        self.spent += len(tested) * 20 * costs.CALL + self.slopes.take_cost()
        outputs: Array = errors @ self.views.T
        return outputs

    def lifted_errors(self) -> Array:
        """(2, n): all that `restart` needs."""
        return combinations(self.errors, self.basis.rows)

    def restart(self, errors: Array) -> None:
        self._extend(errors, _NEGLIGIBLE)
        self.errors = inner_products(errors, self.basis.rows)

    def sensitivities(self, lags: int) -> Array:
        """(k, outputs, n): how a residual moves each output at once and 1, 2, 4, ... steps on, up to `lags`.

        The Jacobian is that of the last step, and the scheme is taken to have one stage.
        """
        a0, a1, a2, b0, b1 = self._problem.stencil(self._problem.steps)
        if len(self.stiffness) != self.basis.size or not self.basis.size:
            self._extend(self._dual, _NEGLIGIBLE)
            self.slopes.project_on(self.basis.rows)
            self.stiffness = self.squares[1] + self.slopes.at(self._problem.system.initial_state, 1)
        mass, stiffness = self.squares[0], self.stiffness
        inverse = np.linalg.pinv(a0 * mass + b0 * stiffness)
        leap, views = -inverse @ ((a1 + a2) * mass + b1 * stiffness), [self.views]
        for _ in range(lags.bit_length() if a0 else 0):
            views.append(views[0] @ leap)
            leap = leap @ leap
        sensitivities: Array = np.array(views) @ inverse @ self.basis.rows
        return sensitivities

    def _take_in(self, blocks: Sequence[Block], evidence: Evidence) -> None:
        """Adds to W what the reduced ones among these steps lie in."""
        basis, size = self.basis, self._problem.model.size
        if basis.size > len(self._dual) * basis.rows_per_vector + self.rom_size + _ROOM:
            self._shrink()
        for load in {block.basis: None for block in blocks if block.basis}:
            self._take_in_rom(load())
        if not self.rom_size or not basis.usage:
            self._extend(self._dual, _NEGLIGIBLE)
        steps = [block.first for block in blocks if not block.basis and block.dimension < size]
        if steps:
            states, residuals = (
                np.array([seen[step] for step in steps]) for seen in (evidence.states, evidence.residuals)
            )
            basis.note_usage(self._extend(states - self._problem.system.initial_state, _NEGLIGIBLE))
            mixes = np.linalg.eigh(residuals @ residuals.T)[1][:, -_RESIDUAL_DIRECTIONS:]
            basis.note_usage(self._extend(mixes.T @ residuals, _NEGLIGIBLE))
        basis.note_usage(self.errors)

    def _take_in_rom(self, rows: Array) -> None:
        """A basis grows at its end until it is compressed, so its last known row tells if it has been."""
        known = min(self.rom_size, len(rows))
        if known and known == self.rom_size and rows[known - 1].sum() != self.rom_mark:
            known = 0
        if known == len(rows):
            return
        is_paired_alike = self.basis.rows_per_vector == 1
        if not self.basis.size and is_paired_alike:
            self._start_from(rows)
        else:
            self._extend(rows[known:], _EXACT)
        self.rom_size, self.rom_mark = len(rows), float(rows[-1].sum())

    def _start_from(self, rows: Array) -> None:
        """The ROM's own space has projected the operators already."""
        space, count = self._space, len(rows)
        self.basis.replace(rows)
        if not (
            space and len(self._projector.matrices) == 2 and np.shares_memory(rows[0], space.basis.rows[0])
        ):
            self._border(0)
            return
        E, A, *_ = AtParameters(space, self._problem.parameters).galerkin(count).leading(count)
        self.squares, self.errors = np.array([E, -A]), np.zeros((2, count))
        self.views = np.column_stack([self._gradients @ row for row in rows])

    def _shrink(self) -> None:
        protected = np.vstack([self.errors, inner_products(self._dual, self.basis.rows)])
        rotation = self.basis.truncate(_ROOM // 2, protected)
        self.squares, self.errors = rotation @ self.squares @ rotation.T, self.errors @ rotation.T
        self.views, self.rom_size, self._in_w = self.views @ rotation.T, 0, None

    def _extend(self, vectors: Array, drop: float) -> Array:
        old = self.basis.size
        self.spent += self.basis.extension_cost(*vectors.shape)
        coordinates = self.basis.extend(vectors, drop)
        if self.basis.size > old:
            self._border(old)
        return coordinates

    def _border(self, old: int) -> None:
        rows, self._in_w = self.basis.rows, None
        known = self.squares[: len(self._projector.matrices), :old, :old]  # a plug-in has no A
        self.squares = pad(self._projector.bordered(known, rows), (2, len(rows), len(rows)))
        self.errors = pad(self.errors, (2, len(rows)))
        self.views = np.column_stack([self.views, *(self._gradients @ row for row in rows[old:])])
        self.spent += self._projector.cost(len(rows) - old, len(rows))

    def _tested_residuals(self, history: History, blocks: Sequence[Block], evidence: Evidence) -> Array:
        """W r for each step."""
        rows, steps = self.basis.rows, range(blocks[0].first, blocks[-1].first + len(blocks[-1]))
        whole = [step for step in steps if step in evidence.residuals]
        self.spent += costs.product(len(steps), *rows.shape[::-1])
        tested = np.empty((len(steps), len(rows)))
        if whole:
            tested[np.array(whole) - steps[0]] = inner_products(
                np.array([evidence.residuals[step] for step in whole]), rows
            )
        for block in blocks if len(whole) < len(steps) else ():
            if block.first not in evidence.residuals:
                tested[block.first - steps[0] :][: len(block)] = self._from_coordinates(
                    history, block, evidence.forces.get(block.first)
                )
            history = history if block is blocks[-1] else history.after(block.last_states(2))
        return tested

    def _from_coordinates(self, history: History, block: Block, forces: Forces | None) -> Array:
        problem, system, rows = self._problem, self._problem.system, self.basis.rows
        assert isinstance(system, FormSystem) and block.basis is not None
        rom = block.basis()
        if not (self._in_w and self._in_w.is_of(rom)):
            self._in_w = _InW(rom, inner_products(rom, rows), system.tested_loads(rows))
        operators = Operators(self.squares[0], -self.squares[1], *self._in_w.loads)
        states = [inner_products(np.array(history[::-1]), rows), block.coordinates @ self._in_w.coordinates]
        weights = problem.stencil(block.first)
        inputs = weighted_inputs(problem.inputs.window(block.first - 1, len(block) + 1), weights)
        linear = residual_coordinates(operators, np.vstack(states), inputs, weights)
        return linear if forces is None else linear - inner_products(forces.values, rows[:, forces.rows])

    def _states(self, blocks: Sequence[Block], evidence: Evidence) -> Iterator[tuple[int, Array | None]]:
        """Each step with its state, unless the Jacobian does not depend on that."""
        for block in blocks:
            steps = range(block.first, block.first + len(block))
            if self._problem.system.linear or block.first in evidence.states:
                yield from (
                    (step, None if self._problem.system.linear else evidence.states[step]) for step in steps
                )
            else:
                yield from zip(steps, block.states(), strict=True)
