"""Basis vectors for a diffusive model from rough solves, where exact ones are dear.

A Krylov recurrence would hand the error of each solve to all the levels alike, and none would show it. So
each block solves for the ROM's true residuals instead: those of every load, at rates across the spectrum,

    r(s) = b - (s E + K) V^T (s V E V^T + V K V^T)^-1 V b.

With exact solves they span the next Krylov block. With rough ones they also hold what the earlier solves have
left, which is mended as soon as it matters beside that block. The outputs' rows c count as loads too. The
error of an output is then the product r_c^T (s E + K)^-1 r_b, so each solve needs only half the digits, and
the part that no level has mended can be told from the residuals' norms.
"""

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, row_norms
from core.bases.pencil import Pencil
from core.linalg.orthogonal import combinations
from core.spaces.projector import Projector

# s times the long step, from the span to the time step of a usual run. Real s converge too soon.
_RATES = 1j * 4.0 ** np.arange(-3, 3)
_SKETCH = 2039  # sums of a vector's entries, which keep norms to 5 %; a prime, to match no grid's stride
_MATTERS = 0.1  # of a load's largest residual: a direction that is solved for
_AIM, _ROUGHEST = 1e-3, 0.1  # what a solve may leave: of the load, and at most of its own right side
_TILE = 2**15  # rows of the model, whose products with a basis stay in the cache
_CONVERGED = 1e-10  # of a load: a residual that is round-off


class RoughBlocks:
    """For the pencil (E, K) of a `Projector`, and the (k, n) `loads`, among which are the outputs' rows."""

    def __init__(self, projector: Projector, loads: Array, step: float) -> None:
        self._projector, self._step, self._rates = projector, step, _RATES / step
        self._lengths = row_norms(loads)
        self._loads = sp.csr_array(loads / np.where(self._lengths, self._lengths, 1.0)[:, None])
        self._signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), loads.shape[1])
        self._sketched_loads = self._sketch(self._loads.toarray())
        self._sketches: Array = np.zeros((2, 0, _SKETCH))  # of E V^T and K V^T
        self._tested_loads: Array = np.zeros((0, len(loads)))

    def take_in(self, rows: Array, images: Array) -> None:
        """New basis vectors, and their (2, k, n) products with E and K."""
        self._sketches = np.concatenate([self._sketches, [self._sketch(image) for image in images]], axis=1)
        self._tested_loads = np.vstack([self._tested_loads, np.array([self._loads @ row for row in rows])])

    def next(self, rows: Array, squares: Array) -> tuple[Array, Array]:
        """The (k, n) leading residuals of the ROM on this basis, and the accuracy to solve each to."""
        terms, sketches = self._residuals(squares)
        worst = np.linalg.norm(sketches, axis=2).max(axis=0)
        weights = (worst > _CONVERGED) / np.maximum(worst, _CONVERGED)  # each load counts alike
        mixes, sizes, _ = np.linalg.svd(
            (sketches * weights[:, None]).reshape(-1, _SKETCH), full_matrices=False
        )
        chosen = mixes[:, sizes > _MATTERS].T @ (terms * weights[:, None]).reshape(len(mixes), -1)
        of_loads, *parts = np.split(chosen, [len(worst), len(worst) + len(rows)], axis=1)
        residuals = np.ascontiguousarray(of_loads @ self._loads)
        for index, part in enumerate(parts if len(rows) else ()):
            residuals += self._projector.times(index, combinations(part, rows))
        owners = np.tile(worst, len(sketches)) ** 2 @ mixes[:, : len(chosen)] ** 2
        shares = sizes[: len(chosen)].clip(max=1.0) * np.sqrt(owners)  # of their own loads
        return residuals, _AIM / np.maximum(shares, _AIM / _ROUGHEST)

    def unseen(self, squares: Array) -> Array:
        """(k, k): the error that no level shows, in the response along each load to a unit of each other.

        What was not solved for is rough, so the inverse scales it as the diagonal does: by the long step.
        """
        norms = np.linalg.norm(self._residuals(squares)[1], axis=2).max(axis=0) * self._lengths
        unseen: Array = _MATTERS * self._step * np.outer(norms, norms)
        return unseen

    def _residuals(self, squares: Array) -> tuple[Array, Array]:
        """The weights on the terms, and the sketches: for each rate's real and imaginary part, and load."""
        loads, count = self._tested_loads, len(self._lengths)
        states = np.array(
            [np.linalg.lstsq(rate * squares[0] + squares[1], loads)[0].T for rate in self._rates]
        )
        ones = np.broadcast_to(np.eye(count), (len(states), count, count))
        terms = np.concatenate([ones, -self._rates[:, None, None] * states, -states], axis=2)
        terms = np.concatenate([terms.real, terms.imag])
        return terms, terms @ np.vstack([self._sketched_loads, *self._sketches])

    def _sketch(self, rows: Array) -> Array:
        places = np.arange(rows.shape[1]) % _SKETCH
        return np.array([np.bincount(places, row * self._signs, _SKETCH) for row in rows]).reshape(
            -1, _SKETCH
        )


def residual_factor(pencil: Pencil, rows: Array, scales: Array) -> tuple[Array, Array]:
    """R of [E V^T, K V^T, loads] = Q R, for V = `rows` times `scales`: its (2, s, p) and its (s, m + 1) part.

    Rough solves leave residuals of every kind, so R comes from the Gram matrix of all the terms. That loses
    half the digits, which such a basis does not reach.
    """
    gram = np.zeros((2 * len(rows) + len(pencil.loads),) * 2)
    for start in range(0, rows.shape[1], _TILE):
        tile, terms = slice(start, start + _TILE), []
        parts = [matrix[tile] for matrix in pencil.matrices]
        is_read = np.zeros(rows.shape[1], bool)
        for part in parts:
            is_read[part.indices] = True
        read, places = np.flatnonzero(is_read), np.cumsum(is_read, dtype=np.int32) - 1
        near = np.ascontiguousarray((rows[:, read] * scales[read]).T)
        for part in parts:
            terms.append(
                sp.csr_array((part.data, places[part.indices], part.indptr), (part.shape[0], len(read)))
                @ near
            )
        block = np.hstack([*terms, pencil.loads[:, tile].T])
        gram += block.T @ block
    lengths = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(*[np.where(lengths, lengths, 1.0)] * 2))
    factor = np.sqrt(values.clip(0))[:, None] * vectors.T * lengths
    *squares, loads = np.split(factor, [len(rows), 2 * len(rows)], axis=1)
    return np.array(squares), loads
