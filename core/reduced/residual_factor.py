"""Residual norms of a linear model with no work of size n.

Every residual is a combination of the columns of [B, c, E_i V, A_i V]. With that matrix's QR
factorisation, the norm is that of the same combination of R's columns. The Gram matrix would be
simpler, but loses half the digits.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from core.arrays import Array, pad, row_norms
from core.linalg.orthogonal import GrowingBasis
from core.packing import Packable, Resumable

NOISE = 2e-15  # of an operator's norm: what is dropped from its product with a unit vector


class ResidualFactor(Resumable):
    saved = ("basis", "loads", "squares")

    def __init__(self, small: Mapping[str, Packable], load_rows: Callable[[], Array]) -> None:
        self.loads: Array = small["loads"]  # (s, columns of B and c)
        self.squares: Array = small["squares"]  # (parts of E and A, s, p)
        self.basis = GrowingBasis(len(self.loads), load_rows)  # the rows of Q^T

    @classmethod
    def of_loads(cls, loads: Array, parts: int) -> "ResidualFactor":
        basis = GrowingBasis.of(np.zeros((0, loads.shape[1])))
        coordinates = basis.extend(loads, NOISE)
        small = {"loads": coordinates.T, "squares": np.zeros((parts, basis.size, 0))}
        return cls(small, lambda: basis.rows)

    def small(self) -> dict[str, Packable]:
        return {"loads": self.loads, "squares": self.squares}

    def extend(self, images: Array, norms: Sequence[float]) -> None:
        """Takes in the (parts, added, n) products of the operators with new basis vectors."""
        parts, added, size = images.shape
        old, flat = self.squares.shape[2], images.reshape(-1, size)
        # A smooth vector's product is small, and known only to round-off in the operator's norm.
        drop = NOISE * np.repeat(norms, added) / np.maximum(row_norms(flat), 1e-300)
        coordinates = self.basis.extend(flat, np.clip(drop, NOISE, 1.0))
        rank = self.basis.size
        self.loads = pad(self.loads, (rank, self.loads.shape[1]))
        self.squares = pad(self.squares, (parts, rank, old + added))
        self.squares[:, :, old:] = coordinates.reshape(parts, added, rank).transpose(0, 2, 1)

    def rotate(self, rotation: Array) -> None:
        """Follows a truncation of the basis, and shrinks Q to what is still needed."""
        squares = self.squares @ rotation.T
        needed = np.linalg.qr(np.hstack([self.loads, *squares]))[0].T
        self.loads, self.squares = needed @ self.loads, needed @ squares
        self.basis.replace(needed @ self.basis.rows)
