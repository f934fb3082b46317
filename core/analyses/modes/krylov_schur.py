"""The invariant subspace of the slowest poles s, from an operator T with the eigenvalues 1 / (shift - s).

This is Stewart's Krylov-Schur method, in blocks. A Krylov space holds only as many copies of a repeated
eigenvalue as it has starting vectors. So what has converged is locked, and the search starts again from new
random vectors, until the slowest pole that they lead to is no slower than those in hand.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from core.arrays import Array, pad
from core.errors import RomsieveError
from core.linalg.orthogonal import GrowingBasis, combinations

_BLOCK = 4  # vectors that share one pass over the factors
_SPARE = 40  # vectors in the basis, beyond twice the wanted ones
_CONVERGED = 1e-10  # the wanted Schur vectors' residual, over the least of their eigenvalues
_IDENTIFIED = 1e-6  # the same for the next pole, and so how near to it another could hide
_TIE = 1e-8  # poles that differ by less are equally slow
_NEW = 1e-14  # of a vector: less than this, outside the basis, is round-off
_FAR = 10  # times the reach: a pole that seems so fast is out of it, converged or not
# A cluster of poles converges only once the basis can hold most of it, so a slow search gets more room.
_PATIENCE, _MOST_SPARE, _MOST_RESTARTS = 5, 640, 200


class Subspace(NamedTuple):
    """T rows^T = rows^T matrix."""

    rows: Array
    matrix: Array
    following: float  # about |s| of the next pole; infinite if there is none
    reach: float  # no pole beyond this |s| was sought


class KrylovSchur:
    """`operator` applies T to each row of a (k, size) array.

    Poles are sought up to `spread` times as far from the shift as the nearest, whose round-off blurs others.
    """

    def __init__(
        self, operator: Callable[[Array], Array], size: int, shift: float, spread: float, seed: int
    ) -> None:
        self._operator, self._size, self._shift, self._spread = operator, size, shift, spread
        self._random = np.random.default_rng(seed)
        self._basis = GrowingBasis.of(np.zeros((0, size)))
        self._images: Array = np.zeros((0, 0))  # column j: the coordinates of T times row j, if it is known

    def slowest(self, count: int) -> Generator[int, None, Subspace]:
        """Of `count` poles, or of as many as are in reach. Yields 0 after each block of solves."""
        locked: Array | None = None
        for restart in range(_MOST_RESTARTS):
            room = 2 * count + min(_SPARE * 2 ** (restart // _PATIENCE), _MOST_SPARE)
            yield from self._expand(min(room, self._size))
            schur = _Schur(self._images, self._shift)
            reach = self._spread * schur.nearest
            wanted = int((schur.speeds[:count] < reach).sum())
            speeds, following = schur.speeds[:wanted], np.append(schur.speeds, np.inf)[wanted]
            rotation, residual = schur.leading(wanted)
            is_whole = self._images.shape[1] == self._size
            if residual > _CONVERGED and not is_whole:
                self._keep(schur.leading((room + wanted) // 2)[0])
            elif not is_whole and (locked is None or self._has_gained(speeds, locked)):
                self._keep(rotation, is_locked=True)
                locked = speeds
            elif is_whole or following >= _FAR * reach or schur.leading(wanted + 1)[1] <= _IDENTIFIED:
                self._keep(rotation, is_locked=True)
                return Subspace(self._basis.rows, self._images, following, reach)
            else:
                self._keep(schur.leading((room + wanted) // 2)[0])
        raise RomsieveError(
            "not_converged",
            "The modes did not converge: very many of them lie close together, or round-off moves them. "
            "Ask for fewer modes.",
        )

    def _has_gained(self, speeds: Array, locked: Array) -> bool:
        return len(speeds) != len(locked) or bool((speeds < locked - _TIE * (locked + self._shift)).any())

    def _expand(self, room: int) -> Generator[int]:
        basis = self._basis
        while (known := self._images.shape[1]) < room:
            if basis.size == known:
                basis.extend(self._random.standard_normal((_BLOCK, self._size)), _NEW)
            images = basis.extend(self._operator(basis.rows[known:]), _NEW).T
            self._images = np.hstack([pad(self._images, (basis.size, known)), images])
            yield 0

    def _keep(self, rotation: Array, is_locked: bool = False) -> None:
        """The known rows become these combinations of them. Locking drops their residuals."""
        known, rows = len(rotation), self._basis.rows
        pending = slice(known, known if is_locked else None)
        self._images = np.vstack([rotation.T @ self._images[:known], self._images[pending]]) @ rotation
        self._basis.replace(np.vstack([combinations(rotation.T, rows[:known]), rows[pending]]))


class _Schur:
    """The Ritz values of a Krylov decomposition. `speeds` are their poles' |s|, in rising order."""

    def __init__(self, images: Array, shift: float) -> None:
        known = images.shape[1]
        self._residuals = images[known:]
        self._upper, _, real, imaginary, self._vectors, *_ = lapack.dgees(lambda *_: 0, images[:known])
        self._sizes = np.hypot(real, imaginary)
        speeds = np.hypot(shift * real - 1, shift * imaginary) / self._sizes
        self._order = speeds.argsort(kind="stable")
        self.speeds: Array = speeds[self._order]
        self.nearest = float(1 / self._sizes.max())

    def leading(self, count: int) -> tuple[Array, float]:
        """The Schur vectors of so many of the slowest poles, and their residual. A pair stays whole."""
        is_chosen = np.isin(np.arange(len(self._order)), self._order[:count])
        _, vectors, _, _, kept, *_ = lapack.dtrsen(is_chosen, self._upper, self._vectors, job="N")
        residual = np.linalg.norm(self._residuals @ vectors[:, :kept])
        return vectors[:, :kept], float(residual / self._sizes[is_chosen].min(initial=np.inf))
