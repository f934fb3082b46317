"""The slowest poles of a pencil P(s) = s E + K or s^2 M + s D + K, by shift and invert.

The first shift is all but 0, yet enough to make a free body's matrix regular. Poles that are far slower than
the rest, as that body's are, hide those in their round-off. Then the shift is raised and the search repeated,
and each pole is taken from the lowest shift that reached it.
"""

from collections.abc import Callable, Generator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from core.analyses.modes.krylov_schur import KrylovSchur, Subspace
from core.arrays import Array, leading_true, magnitudes, norm
from core.bases.pencil import Pencil
from core.linalg.factorisations import SingularMatrixError
from core.linalg.singular import describe_singularity
from core.linalg.solver import choose_factorisation

# These two are in s for a pencil of first order, and in s^2 for one of second order.
_FIRST_SHIFT = 1e-12  # of a usual row's rate: just above the round-off of K
_SPREAD = 1e6  # of the poles from one shift; from about 1e8 on, round-off makes infinite poles look finite
_ZERO = 1e-5  # of the first shift: a slower pole cannot be told from 0
_BELOW = 100  # a raised shift is so many times slower than the pole that it is to reach
_APART = 1.01  # poles that are closer must come from one shift, or their shapes might coincide
_PHANTOM = 1e-3  # with a singular mass, a pole that round-off moves by this share may be an infinite one
_FASTEST = 1e3  # times the fastest row's rate: the poles that this shift does not reach are infinite


class Poles(NamedTuple):
    """By rising |s|. A complex pair is there twice."""

    values: Array
    shapes: Array  # (poles, n)


class PoleSearch:
    """`is_definite`: the pencil is of first order and symmetric, with E semidefinite, so its poles are real.

    Any other may have poles that round-off moves far. So it is searched twice, from other random vectors, and
    `scatter` is the largest relative difference between the two results.
    """

    def __init__(self, pencil: Pencil, is_definite: bool) -> None:
        self._pencil, self._is_definite = pencil, is_definite
        self._degree = len(pencil.matrices) - 1
        self.solves = self.shifts = self.dimension = 0
        self.scatter, self.has_dropped = 0.0, False
        rates = self._rates()
        self._first_shift = _FIRST_SHIFT ** (1 / self._degree) * float(np.median(rates))
        self._last_shift = _FASTEST * float(rates.max())

    def slowest(self, count: int) -> Generator[int, None, Poles]:
        """At least `count`, if so many are finite. Raises SingularMatrixError if P is so at every s."""
        size = self._pencil.matrices[0].shape[0]
        found, shift, taken = Poles(np.zeros(0), np.zeros((0, size))), self._first_shift, 0
        while True:
            try:
                poles, following = yield from self._at(shift, count, taken)
            except SingularMatrixError:
                if shift < self._last_shift:
                    shift *= _SPREAD ** (1 / self._degree)
                    continue
                if self.shifts:
                    return found
                raise
            if len(poles.values) > len(found.values):
                found = Poles(
                    *(np.concatenate([a[:taken], b[taken:]]) for a, b in zip(found, poles, strict=True))
                )
                distances = shift + np.append(np.abs(found.values), following)
                taken = (
                    int(np.flatnonzero(distances[1:] > _APART * distances[:-1]).max(initial=taken - 1)) + 1
                )
            if len(found.values) >= min(count, self._degree * size) or shift >= self._last_shift:
                return found
            shift = min(max(following / _BELOW, 10 * shift), self._last_shift)

    def _rates(self) -> Array:
        """For each row, about the |s| at which a derivative's term is as large as a lower one's."""
        sums = [magnitudes(matrix).sum(axis=1) for matrix in self._pencil.matrices]
        rates = np.concatenate(
            [(sums[-1] / higher) ** (1 / (self._degree - index)) for index, higher in enumerate(sums[:-1])]
        )
        rates = rates[np.isfinite(rates) & (rates > 0)]
        return rates if len(rates) else np.ones(1)

    def _at(self, shift: float, count: int, taken: int) -> Generator[int, None, tuple[Poles, float]]:
        """The poles in reach, of which so many are `taken` already; and about the |s| of the next."""
        rows, columns = self._pencil.scales(1 / shift)
        rows = rows * shift**-self._degree  # for P(shift), in place of a time step's matrix
        pencil = self._pencil.scaled(rows, columns)
        operator, size = self._inverted(pencil, shift), self._degree * len(rows)

        def search(seed: int) -> Generator[int, None, Subspace]:
            return KrylovSchur(operator, size, shift, _SPREAD ** (1 / self._degree), seed).slowest(count)

        subspace = yield from search(0)
        self.shifts, self.dimension = self.shifts + 1, max(self.dimension, len(subspace.rows))
        values, shapes = self._extracted(pencil, shift, subspace)
        sure = len(values)
        if not self._is_definite and sure > taken:
            sure = self._confirmed(
                values, self._extracted(pencil, shift, (yield from search(1))).values, taken
            )
        following = min(np.append(np.abs(values), subspace.following)[sure], _BELOW * subspace.reach)
        return Poles(values[:sure], shapes[:sure] * columns), following

    def _confirmed(self, values: Array, others: Array, taken: int) -> int:
        """How many of the slowest `values` stand, given the second search's."""
        both = min(len(values), len(others))
        speeds = np.abs(values[taken:both])
        errors = np.abs(speeds - np.abs(others[taken:both])) / (speeds + self._first_shift)
        if (errors > _PHANTOM).any() and self._has_singular_mass:
            errors, self.has_dropped = errors[: leading_true(errors <= _PHANTOM)], True
        self.scatter = errors.max(initial=self.scatter)
        return taken + len(errors)

    @cached_property
    def _has_singular_mass(self) -> bool:
        return bool(describe_singularity(self._pencil.matrices[0]))

    def _inverted(self, pencil: Pencil, shift: float) -> Callable[[Array], Array]:
        """T = (shift E - A)^-1 E, of the first-order form."""
        mass, matrix = pencil.matrices[0], pencil.shifted(1 / shift) * shift**self._degree
        (factors := choose_factorisation(matrix)).factor(matrix)

        def solve(loads: Array) -> Array:
            self.solves += loads.shape[1]
            if not np.isfinite(solutions := factors.solve(loads).T).all():
                raise SingularMatrixError
            return np.ascontiguousarray(solutions)

        if not pencil.is_paired:
            return lambda rows: solve(mass @ rows.T)
        # Velocities are measured in the slowest pole's rate, which makes them about as large as positions.
        probe = solve(mass @ np.random.default_rng(0).standard_normal((mass.shape[0], 1)))
        growth = norm(solve(mass @ probe.T)[0]) / (norm(probe[0]) or 1.0)
        rate = growth**-0.5 if growth else shift

        def paired(rows: Array) -> Array:
            x, v = np.hsplit(rows, 2)
            moved = solve(mass @ (shift * x + rate * v).T + pencil.matrices[1] @ x.T)
            return np.hstack([moved, (shift * moved - x) / rate])

        return paired

    def _extracted(self, pencil: Pencil, shift: float, subspace: Subspace) -> Poles:
        rows = subspace.rows[:, : pencil.matrices[0].shape[0]]
        if self._is_definite:  # Rayleigh-Ritz doubles the digits, and makes the shapes orthogonal in the mass
            mass, stiffness = (rows @ (matrix @ rows.T) for matrix in pencil.matrices)
            values, mixes = scipy.linalg.eigh(-stiffness, mass)
        else:
            inverses, mixes = np.linalg.eig(subspace.matrix)
            values = shift - 1 / inverses
        values = values * (np.abs(values) > _ZERO * self._first_shift)
        order = np.abs(values).argsort(kind="stable")
        return Poles(values[order], mixes.T[order] @ rows)
