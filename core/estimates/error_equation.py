"""The error of reported steps, from their residuals. It is the dual-weighted residual, carried through time.

The error e = true state - reported state makes each step's residual vanish: r_k(x + e) = 0. To first order,
with K = -df/dx and the storage's derivative M,

    (a0 M_k + b0 K_k) e_k = -(a1 M_k-1 + b1 K_k) e_k-1 - a2 M_k-2 e_k-2 - r_k(x).

That misses a threshold which x + e has passed and x has not, and K is kept for as long as it changes little.
So the residuals of x + e are evaluated too, and Newton's method goes on over a whole window of steps until
they change the errors little.

All is solved by Galerkin's method in a basis W of the dual space and the ROM's states. The dual matters most:
a Galerkin ROM's residual is orthogonal to its own basis.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from core.arrays import Array, pad, row_norms
from core.discrete.problem import Equations, History, Problem
from core.discrete.records import Block
from core.errors import RomsieveError
from core.estimates.dual import Dual
from core.estimates.estimator import Estimator
from core.estimates.projected_slopes import projected_slopes
from core.linalg.orthogonal import GrowingBasis, combinations, inner_products
from core.linalg.paired import PairedBasis, as_states
from core.models.form import FormModel
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.packing import Resumable
from core.spaces.operators import Operators
from core.spaces.projector import Projector
from core.stepping.propagator import residual_coordinates, weighted_inputs

_WINDOW, _WINDOW_BYTES = 64, 64 * 2**20  # steps that are held at once, and share one projection of the slopes
_ROOM = 120  # vectors beyond the dual's, before the least used are dropped
_NEGLIGIBLE = 1e-7  # of a state; and round-off, where residuals are computed from coordinates in W:
_EXACT = 1e-13  # of a vector: what is left of it beyond that is round-off
_RESIDUAL_DIRECTIONS = 2  # from each window, for the part of the error that has not yet spread
_SETTLED = 0.25  # of the errors: after such an update the next is far within the estimate's safety factor
_NOISE = 1e-11  # of the state: an update that round-off in the residuals could cause
_MOST_SWEEPS = 6  # each gets past about one switch of a threshold


class Errors(NamedTuple):
    """Both are (steps, outputs)."""

    values: Array  # the true outputs less the reported ones
    unsettled: Array  # the size of Newton's last update, where it had not converged

    @property
    def sizes(self) -> Array:
        sizes: Array = np.fmin(np.abs(self.values) + self.unsettled, 1e300)
        return sizes


class _StepMatrices(NamedTuple):
    """e_k = -inverse(factors) (last e_k-1 + before e_k-2 + W r_k)"""

    factors: tuple[Array, Array]
    last: Array
    before: Array


def window_length(problem: Problem) -> int:
    return max(1, min(_WINDOW, _WINDOW_BYTES // (8 * problem.model.size)))


class ErrorEquation(Estimator[tuple[History, Sequence[Block]], Errors], Resumable):
    """With `inherited_only`, it follows the error that it was restarted with, and not the steps' own."""

    saved = ("basis", "squares", "latest", "slopes", "views")

    def __init__(self, problem: Problem, dual: Dual, inherited_only: bool = False) -> None:
        size, system = problem.model.size, problem.system
        self._problem, self._inherited_only = problem, inherited_only
        self._dual, self._outputs = as_states(dual.rows, size), dual.gradients.shape[0]
        self._watched = sp.vstack([dual.gradients, dual.sensors], "csr")
        self._projector = Projector(
            (system.E, -system.A) if isinstance(system, FormSystem) else (system.mass,)
        )
        self._equations = Equations(problem, system)
        self._extremes = problem.model.extremes if isinstance(problem.model, FormModel) else ()
        self.basis = (PairedBasis if is_second_order(problem.model) else GrowingBasis).of(np.zeros((0, size)))
        self.squares: Array = np.zeros((2, 0, 0))  # W E W^T and -W A W^T
        self.latest: Array = np.zeros((2, 0))  # the errors of the last two steps, the latest first
        self.views: Array = np.zeros((self._watched.shape[0], 0))  # of the outputs and the sensors, on W
        self._extend(self._dual, _NEGLIGIBLE)
        [slopes] = projected_slopes(problem, self.basis.rows, system.initial_state[None], 1)
        assert slopes is not None
        self.slopes: Array = self.squares + slopes  # W M W^T and W K W^T, at the last step

    def estimate(self, steps: tuple[History, Sequence[Block]]) -> Errors:
        """Of the blocks that follow a history. They go on from those of the last call."""
        return Errors(*map(np.vstack, zip(*self._by_windows(*steps), strict=True)))

    def state_errors(self) -> Array:
        """(2, n): all that `restart` needs."""
        return combinations(self.latest, self.basis.rows)

    def restart(self, errors: Array) -> None:
        self.latest = self._extend(errors, _NEGLIGIBLE)

    def sensitivities(self, lags: int) -> Array:
        """(k, watched, n): how a residual moves each at once and 1, 2, 4, ... steps on, up to `lags`.

        The Jacobian is that of the last step, and the scheme is taken to have one stage.
        """
        a0, a1, a2, b0, b1 = self._problem.grid.usual_stencil
        mass, stiffness = self.slopes
        views = [self.views[:, : (size := len(mass))]]  # a restart may have added to W since
        inverse = np.linalg.pinv(np.nan_to_num(a0 * mass + b0 * stiffness))
        leap = -inverse @ ((a1 + a2) * mass + b1 * stiffness)
        for _ in range(lags.bit_length() if a0 else 0):
            views.append(views[0] @ leap)
            leap = leap @ leap
        sensitivities: Array = np.array(views) @ inverse @ self.basis.rows[:size]
        return sensitivities

    def _by_windows(self, history: History, blocks: Sequence[Block]) -> Iterator[Errors]:
        step, length = blocks[0].first, window_length(self._problem)
        for is_by_coordinates, run in groupby(blocks, self._is_cheaper_by_coordinates):
            if is_by_coordinates:
                for block in run:
                    yield self._of_coordinates(history, block)
                    step, history = step + len(block), history.after(block.last_states(2))
                continue
            states = (state for block in run for state in block.states())
            while window := list(islice(states, length)):
                yield self._of_states(history, step, np.array(window))
                step, history = step + len(window), history.after(window)

    def _is_cheaper_by_coordinates(self, block: Block) -> bool:
        system = self._problem.system
        is_linear = isinstance(system, FormSystem) and not (system.groups or self._extremes)
        return is_linear and block.basis is not None and len(block) > block.coordinates.shape[1]

    def _of_coordinates(self, history: History, block: Block) -> Errors:
        """W then holds the ROM's basis, so a step's residual takes no work of size n."""
        problem, system = self._problem, self._problem.system
        weights = problem.grid.stencils(block.first, len(block))
        assert isinstance(system, FormSystem) and block.basis is not None
        in_w = self._extend(np.vstack([*history[::-1], block.basis()]), _EXACT)
        operators = Operators(self.squares[0], -self.squares[1], *system.tested_loads(self.basis.rows))
        inputs = weighted_inputs(problem.inputs.window(block.first - 1, len(block) + 1), weights)
        states = np.vstack([in_w[:2], block.coordinates @ in_w[2:]])
        tested = residual_coordinates(operators, states, inputs, weights) * (not self._inherited_only)
        matrices = self._step_matrices(block.first, [0 * self.squares, *[None] * (len(block) - 1)])
        return self._concluded(_march(matrices, tested, self.latest))

    def _of_states(self, history: History, first: int, states: Array) -> Errors:
        """An extreme is taken anew in the corrected state, where it may lie in another row."""
        errors, unsettled = self._solved(history, first, states)
        found = self._concluded(errors, unsettled)
        for output, rows, sign in self._extremes:
            own, basis = sign * states[:, rows], sign * self.basis.rows[:, rows]
            corrected = own + errors @ basis
            found.values[:, output] = sign * (corrected.max(axis=1) - own.max(axis=1))
            if unsettled is not None:
                found.unsettled[:, output] = np.abs(unsettled @ basis).max(axis=1)
        return found

    def _solved(self, history: History, first: int, states: Array) -> tuple[Array, Array | None]:
        """The (steps, w) errors, and Newton's last update if it has not converged."""
        residuals = self._residuals(history, first, states)
        self._take_in(states, residuals)
        tested = inner_products(residuals, self.basis.rows)
        excused = tested * self._inherited_only
        matrices = self._step_matrices(first, projected_slopes(self._problem, self.basis.rows, states, first))
        errors = _march(matrices, tested - excused, self.latest)
        if self._problem.system.linear:
            return errors, None
        history, noise = History(*np.array(history) + self.state_errors()), _NOISE * row_norms(states).max()
        at_rest = np.zeros_like(self.latest)
        for _ in range(_MOST_SWEEPS):
            corrected = states + combinations(errors, self.basis.rows)
            try:
                defects = (
                    inner_products(self._residuals(history, first, corrected), self.basis.rows) - excused
                )
                if self._is_slight(update := _march(matrices, defects, at_rest), errors, noise):
                    return errors + update, None
                slopes = projected_slopes(self._problem, self.basis.rows, corrected, first, closely=True)
                matrices = self._step_matrices(first, slopes)
            except RomsieveError:  # a plug-in's own code has refused such a state
                return errors, errors
            if not np.isfinite(update := _march(matrices, defects, at_rest)).all():
                return errors, errors
            errors = errors + update
        return errors, update

    def _residuals(self, history: History, first: int, states: Array) -> Array:
        residuals = np.empty_like(states)
        for index, state in enumerate(states):
            residuals[index] = self._equations.at(first + index, history).residual(state)
            history = history.then(state)
        return residuals

    def _is_slight(self, update: Array, errors: Array, noise: float) -> bool:
        """In the whole state, which later outputs may feel, and in each output and sensor."""
        changes, sizes = (np.abs(part @ self.views.T).max(axis=0) for part in (update, errors))
        is_slight = row_norms(update).max() <= _SETTLED * row_norms(errors).max() + noise
        return bool(is_slight and (changes <= _SETTLED * sizes + noise * row_norms(self.views)).all())

    def _concluded(self, errors: Array, unsettled: Array | None = None) -> Errors:
        self.latest, views = np.vstack([self.latest[:1], errors])[[-1, -2]], self.views[: self._outputs].T
        values = errors @ views
        return Errors(values, np.zeros_like(values) if unsettled is None else np.abs(unsettled @ views))

    def _step_matrices(self, first: int, slopes: Iterable[Array | None]) -> list[_StepMatrices]:
        """`slopes` are the terms' part of M and K at each step, or None where it is the last one's."""
        found, factored, masses = list[_StepMatrices](), None, list[Array]()
        for step, own in enumerate(slopes, first):
            weights = a0, a1, a2, b0, b1 = self._problem.stencil(step)
            if own is None and weights == factored and masses[0] is masses[-1]:
                found.append(found[-1])
                continue
            self.slopes, factored = self.slopes if own is None else self.squares + own, weights
            mass, stiffness = self.slopes
            mass = masses[-1] if masses and np.array_equal(mass, masses[-1]) else mass
            masses = [*(masses or [mass] * 3)[1:], mass]
            factors = lapack.dgetrf(a0 * mass + b0 * stiffness)[:2] if len(mass) else (mass, mass)
            found.append(_StepMatrices(factors, a1 * masses[1] + b1 * stiffness, a2 * masses[0]))
        return found

    def _take_in(self, states: Array, residuals: Array) -> None:
        basis = self.basis
        if basis.size > len(self._dual) * basis.rows_per_vector + _ROOM:
            protected = np.vstack([self.latest, inner_products(self._dual, basis.rows)])
            rotation = basis.truncate(_ROOM // 2, protected)
            self.squares = rotation @ self.squares @ rotation.T
            self.latest, self.views = self.latest @ rotation.T, self.views @ rotation.T
        basis.note_usage(self._extend(states - self._problem.system.initial_state, _NEGLIGIBLE))
        if not self._inherited_only:
            mixes = np.linalg.eigh(residuals @ residuals.T)[1][:, -_RESIDUAL_DIRECTIONS:]
            basis.note_usage(self._extend(mixes.T @ residuals, _NEGLIGIBLE))
        basis.note_usage(np.nan_to_num(self.latest, posinf=0.0, neginf=0.0))

    def _extend(self, vectors: Array, drop: float) -> Array:
        old = self.basis.size
        coordinates = self.basis.extend(vectors, drop) if len(vectors) else np.zeros((0, old))
        if len(rows := self.basis.rows) > old:
            known = self.squares[: len(self._projector.matrices)]  # a plug-in has no A
            self.squares = pad(self._projector.bordered(known, rows), (2, len(rows), len(rows)))
            self.latest = pad(self.latest, (2, len(rows)))
            self.views = np.column_stack([self.views, *(self._watched @ row for row in rows[old:])])
        return coordinates


def _march(matrices: Sequence[_StepMatrices], tested: Array, start: Array) -> Array:
    """The (steps, w) errors that these tested residuals leave, after the (2, w) errors `start`."""
    errors, (last, before) = np.empty_like(tested), start
    for index, step in enumerate(matrices if tested.size else ()):
        errors[index] = -lapack.dgetrs(
            *step.factors, tested[index] + step.last @ last + step.before @ before
        )[0]
        last, before = errors[index], last
    return errors
