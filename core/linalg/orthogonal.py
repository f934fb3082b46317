"""An orthonormal basis that grows by blocks."""

from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.linalg

from core.arrays import Array, pad, row_norms
from core.errors import InputError
from core.linalg import costs
from core.packing import Resumable

_USAGE_ROWS = 2_000  # gathered before a QR factorisation folds them, so that it is seldom needed
_TILE = 1024  # columns; a hundred such rows fit in the second-level cache


def _tiles(length: int) -> list[slice]:
    """BLAS copies long thin operands before it multiplies them. In tiles, the copies stay in cache."""
    return [slice(start, start + _TILE) for start in range(0, length, _TILE)]


def inner_products(left: Array, right: Array) -> Array:
    """left @ right.T, for long rows."""
    products = np.zeros((len(left), len(right)))
    for tile in _tiles(left.shape[1]):
        products += left[:, tile] @ right[:, tile].T
    return products


def combinations(mix: Array, rows: Array, out: Array | None = None) -> Array:
    """mix @ rows, for long rows."""
    out = np.empty((len(mix), rows.shape[1])) if out is None else out
    for tile in _tiles(rows.shape[1]):
        np.matmul(mix, rows[:, tile], out=out[:, tile])
    return out


def _subtract_combinations(vectors: Array, mix: Array, rows: Array) -> None:
    for tile in _tiles(rows.shape[1] if len(rows) else 0):
        vectors[:, tile] -= mix @ rows[:, tile]


def check_orthogonal(matrix: Array, size: int, path: str) -> None:
    if matrix.shape != (size, size):
        raise InputError(f"{path}: The leaf basis is {matrix.shape}. Give a {size} x {size} matrix.")
    with np.errstate(all="ignore"):
        gap = np.abs(matrix.T @ matrix - np.eye(size)).max()
    if not gap <= 1e-8:
        raise InputError(
            f"{path}: The leaf basis is not orthogonal: Q^T Q differs from the identity by {gap:.1e}. "
            "Orthonormalise its columns, by a QR factorisation for example, and save all the digits."
        )


class GrowingBasis(Resumable):
    """Orthonormal rows, which `load` fetches only when they are first needed.

    `usage` holds coordinates of vectors that the basis has had to represent. It ranks the
    directions when the basis is truncated.
    """

    saved = ("size", "changed_rows", "usage")
    rows_per_vector = 1

    def __init__(self, size: int, load: Callable[[], Array], usage: Array | None = None) -> None:
        self.size = size
        self.usage = [] if usage is None else [usage]
        self._load = load
        self._buffer: Array | None = None
        self.changed = False

    @classmethod
    def of(cls, rows: Array, usage: Array | None = None) -> Self:
        return cls(len(rows), lambda: rows, usage)

    @property
    def rows(self) -> Array:
        """Rows are only ever appended to a buffer, so an earlier view stays valid."""
        if self._buffer is None:
            self._buffer = self._load()
        return self._buffer[: self.size]

    def frozen(self) -> Callable[[], Array]:
        """A way to get today's rows later, which does not load them now."""
        if self._buffer is None:
            return self._load
        rows = self.rows
        return lambda: rows

    @property
    def changed_rows(self) -> Array | None:
        return self.rows if self.changed else None

    @changed_rows.setter
    def changed_rows(self, rows: Array | None) -> None:
        self._buffer, self.changed = rows, rows is not None

    def replace(self, rows: Array, usage: Array | None = None) -> None:
        self.changed_rows, self.size, self.usage = rows, len(rows), [] if usage is None else [usage]

    def extension_cost(self, count: int, length: int) -> float:
        """Of `extend`, for a (count, length) array."""
        passes = 4 * costs.product(count, length, self.size) + 7 * costs.product(count, length, count)
        first_copy = 0.0 if self.changed else 4 * costs.ENTRY * length * self.size
        return passes + first_copy + 100 * costs.CALL + 5 * costs.VECTOR_ENTRY * count * length

    def extend(self, vectors: Array, drop: float | Array) -> Array:
        """Appends what the rows of `vectors` add to the span, and returns their coordinates.

        What is left of a vector once that is below `drop` times its norm is dropped. The work is all
        in matrix products: each round takes the directions that the remainders' Gram matrix
        resolves, and orthogonalises them a second time.
        """
        scales = np.maximum(row_norms(vectors) * drop, 1e-300)
        remainder = vectors * (1 / scales)[:, None]
        pieces = [inner_products(remainder, self.rows)]
        _subtract_combinations(remainder, pieces[0], self.rows)
        for _ in range(4):
            squares, mixes = np.linalg.eigh(remainder @ remainder.T)
            resolved = squares > max(1.0, 1e-13 * squares.max(initial=0.0))
            if not resolved.any() or self.size == vectors.shape[1]:
                break
            added = combinations((mixes[:, resolved] / np.sqrt(squares[resolved])).T, remainder)
            _subtract_combinations(added, inner_products(added, self.rows), self.rows)
            squares, mixes = np.linalg.eigh(added @ added.T)
            real = squares > 0.25  # the rest was round-off along the basis
            added = self._append((mixes[:, real] / np.sqrt(squares[real])).T, added)
            pieces.append(inner_products(remainder, added))
            if len(added) == len(vectors) and np.min(drop) > 1e-12:
                break
            _subtract_combinations(remainder, pieces[-1], added)
        coordinates: Array = np.hstack(pieces) * scales[:, None]
        return coordinates

    def _append(self, mix: Array, vectors: Array) -> Array:
        rows, end = self.rows, self.size + len(mix)
        assert self._buffer is not None
        if not len(mix):
            return rows[:0]
        if end > len(self._buffer):
            # Pages that are never written take no memory.
            self._buffer = np.empty((min(2 * end + 128, max(end, rows.shape[1])), rows.shape[1]))
            self._buffer[: self.size] = rows
        added = combinations(mix, vectors, out=self._buffer[self.size : end])
        self.size, self.changed = end, True
        return added

    def note_usage(self, coordinates: Array, weights: Array | None = None) -> None:
        """Each of the (k, p) rows counts alike, whatever its length, unless it has a weight."""
        norms = row_norms(coordinates) / (1.0 if weights is None else weights)
        self.usage.append(coordinates[norms > 0] / norms[norms > 0, None])
        if len(self.usage) > 200 or sum(len(block) for block in self.usage) > _USAGE_ROWS + self.size:
            self.usage = [self.usage_factor()]

    def usage_factor(self) -> Array:
        """At most `size` rows with the same singular values and right vectors as all the usage."""
        blocks = [pad(block, (len(block), self.size)) for block in self.usage]
        stacked = np.vstack([np.zeros((0, self.size)), *blocks])
        if len(stacked) > self.size > 0:
            stacked = scipy.linalg.qr(stacked, mode="r", check_finite=False)[0]
        return stacked[: self.size]

    def ranking(self, keep: int, protected: Array | None = None) -> Array:
        """Orthonormal (keep or more, p) coordinates: the most used directions, and then `protected`."""
        ranked = np.linalg.svd(pad(self.usage_factor(), (self.size, self.size)))[2]
        kept = GrowingBasis.of(ranked[:keep])
        if protected is not None:
            kept.extend(protected, 1e-15)
        return kept.rows

    def truncate(self, keep: int, protected: Array | None = None) -> Array:
        """Keeps the `ranking`'s directions alone. Returns it, as the (new, old) rotation."""
        usage, rotation = self.usage_factor(), self.ranking(keep, protected)
        self.replace(rotation @ self.rows, usage @ rotation.T)
        return rotation
