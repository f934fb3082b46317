"""Residual norms of a linear model with no work of size n.

Every residual is a combination of the columns of [B, c, E_i V, A_i V]. With that matrix's QR
factorisation, the norm is that of the same combination of R's columns. The Gram matrix would be
simpler, but loses half the digits.

A parameter often acts on a small region. Rows are therefore grouped by the parts of E and A that touch
them, and each group has a factorisation of its own, over those parts alone.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from core.arrays import Array, Sparse, pad, row_norms
from core.linalg.orthogonal import GrowingBasis, combinations
from core.packing import Packable, Resumable

NOISE = 2e-15  # of an operator's norm: what is dropped from its product with a unit vector
_MOST_GROUPS = 32  # with more, the calls for each cost more than grouping saves

Rows = Array | slice


def group_rows(matrices: Sequence[Sparse]) -> list[tuple[Rows, list[int]]]:
    """Each group's rows and parts. One group, unless several at least halve the work."""
    whole: list[tuple[Rows, list[int]]] = [(slice(None), list(range(len(matrices))))]
    if not 2 < len(matrices) < 63:
        return whole
    touching = sum(
        (np.diff(matrix.indptr) > 0).astype(np.int64) << bit for bit, matrix in enumerate(matrices)
    )
    masks, counts = np.unique(touching, return_counts=True)
    work = (counts * np.bitwise_count(masks).astype(int) ** 2).sum()
    if len(masks) > _MOST_GROUPS or 2 * work > counts.sum() * len(matrices) ** 2:
        return whole
    return [(np.flatnonzero(touching == mask), [i for i in whole[0][1] if mask >> i & 1]) for mask in masks]


class GroupFactor(Resumable):
    saved = ("basis", "loads", "squares")

    def __init__(self, small: Mapping[str, Packable], load_rows: Callable[[], Array]) -> None:
        self.parts: list[int] = small["parts"]
        self.loads: Array = small["loads"]  # (s, columns of B and c)
        self.squares: Array = small["squares"]  # (parts, s, p)
        self.basis = GrowingBasis(len(self.loads), load_rows)  # the rows of Q^T

    @classmethod
    def of_loads(cls, loads: Array, parts: list[int]) -> "GroupFactor":
        basis = GrowingBasis.of(np.zeros((0, loads.shape[1])))
        coordinates = basis.extend(loads, NOISE)
        small = {"parts": parts, "loads": coordinates.T, "squares": np.zeros((len(parts), basis.size, 0))}
        return cls(small, lambda: basis.rows)

    def small(self) -> dict[str, Packable]:
        return {"parts": self.parts, "loads": self.loads, "squares": self.squares}

    def extend(self, images: Array, rows: Rows, norms: Sequence[float]) -> None:
        """Takes in the (all parts, added, n) products of the operators with new basis vectors."""
        if not isinstance(rows, slice):
            images = images.take(rows, axis=2)[self.parts]
        parts, added, size = images.shape
        old, flat = self.squares.shape[2], images.reshape(parts * added, size)
        # A smooth vector's product is small, and known only to round-off in the operator's norm.
        noise = NOISE * np.repeat([norms[part] for part in self.parts], added)
        coordinates = self.basis.extend(
            flat, np.clip(noise / np.maximum(row_norms(flat), 1e-300), NOISE, 1.0)
        )
        rank = self.basis.size
        self.loads = pad(self.loads, (rank, self.loads.shape[1]))
        self.squares = pad(self.squares, (parts, rank, old + added))
        self.squares[:, :, old:] = coordinates.reshape(parts, added, rank).transpose(0, 2, 1)

    def rotate(self, rotation: Array) -> None:
        """Follows a truncation of the basis, and shrinks Q to what is still needed."""
        self.squares = self.squares @ rotation.T
        columns = np.hstack([self.loads, *self.squares])
        if len(columns) > columns.shape[1]:
            needed = np.linalg.qr(columns)[0].T
            self.loads, self.squares = needed @ self.loads, needed @ self.squares
            self.basis.replace(needed @ self.basis.rows)


def lift(factors: Sequence[GroupFactor], groups: Sequence[Rows], coordinates: Array, size: int) -> Array:
    """Full-order residuals, from their coordinates in all the groups' Q, one group after another."""
    residuals, start = np.empty((len(coordinates), size)), 0
    for factor, rows in zip(factors, groups, strict=True):
        own = coordinates[:, start : (start := start + factor.basis.size)]
        residuals[:, rows] = combinations(own, factor.basis.rows)
    return residuals
