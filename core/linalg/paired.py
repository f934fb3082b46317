"""The layout of a second-order model, and a basis that its positions and velocities share.

A state has all the positions and then all the velocities. In reduced coordinates the two take turns, so that
a basis grows at its end and a smaller ROM is a leading part of a larger one.
"""

import numpy as np

from core.arrays import Array, pad
from core.linalg.orthogonal import GrowingBasis


def as_states(rows: Array, size: int) -> Array:
    """(k, size) states. Rows of half that length are positions, and get no velocity."""
    return rows if rows.shape[1] == size else pad(rows, (len(rows), size))


def positions(paired: bool) -> slice:
    """Among reduced coordinates. Those of a first-order model all count as positions."""
    return slice(None, None, 1 + paired)


VELOCITIES = slice(1, None, 2)


def in_turns(first: Array, second: Array, axis: int = 0) -> Array:
    """Merges what belongs to the positions and to the velocities, along an axis of reduced coordinates."""
    shape = list(first.shape)
    shape[axis] *= 2
    return np.stack([first, second], axis + 1).reshape(shape)


def in_pairs(rows: Array) -> Array:
    """From (p, n) rows v to the (2 p, 2 n) rows [v, 0] and [0, v], in turn."""
    pairs = np.zeros((len(rows), 2, 2, rows.shape[1]))
    pairs[:, 0, 0] = pairs[:, 1, 1] = rows
    return pairs.reshape(2 * len(rows), 2 * rows.shape[1])


class PairedBasis(GrowingBasis):
    """Its rows come `in_pairs`.

    Galerkin projection of a second-order model's first-order form on them is the projection of M, the
    damping and K on the vectors v, which is stable wherever those are symmetric and positive.
    """

    rows_per_vector = 2

    def extend(self, vectors: Array, drop: float | Array) -> Array:
        old, half = self.size // 2, vectors.shape[1] // 2
        shared = GrowingBasis.of(np.ascontiguousarray(self.rows[::2, :half]))
        halves = shared.extend(vectors.reshape(-1, half), np.repeat(np.broadcast_to(drop, len(vectors)), 2))
        added = in_pairs(shared.rows[old:])
        self._append(np.eye(len(added)), added)
        return (
            halves.reshape(len(vectors), 2, shared.size).transpose(0, 2, 1).reshape(len(vectors), self.size)
        )

    def note_usage(self, coordinates: Array, weights: Array | None = None) -> None:
        """Positions and velocities differ in units, so each counts by itself, and for both rows of a pair."""
        shared = np.vstack([coordinates[:, ::2], coordinates[:, 1::2]])
        super().note_usage(
            np.kron(shared, np.eye(2)), None if weights is None else np.tile(weights, 2).repeat(2)
        )

    def ranking(self, keep: int, protected: Array | None = None) -> Array:
        shared = GrowingBasis(self.size // 2, lambda: self.rows[::2], self.usage_factor()[:, ::2])
        halves = None if protected is None else np.vstack([protected[:, ::2], protected[:, 1::2]])
        return np.kron(shared.ranking(keep // 2, halves), np.eye(2))
