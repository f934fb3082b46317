"""The sieved basis: source vectors, a frontier for each, and the columns that are active."""

from collections.abc import Mapping, Sequence

import numpy as np

from core.arrays import Array
from core.packing import Packable, Resumable
from core.sieve.conditioning import condition
from core.sieve.frontiers import Column, constituents
from core.sieve.tree.leaves import LeafBasis
from core.sieve.tree.tree import ROOT, Tree

_UNTOUCHED = 1e-10  # an entry of a unit vector that is only round-off


def with_completion(original: Array) -> Array:
    """The basis in leaf order, plus one unit vector over the leaves that it does not touch, if any.

    Sieving that vector yields those leaves, so the span can always reach the whole space.
    """
    untouched = np.abs(original).max(axis=0, initial=0.0) <= _UNTOUCHED
    return np.vstack([original, untouched / np.sqrt(untouched.sum())]) if untouched.any() else original


class SievedBasis(Resumable):
    """`sources` are in leaf order. `vectors` (the active columns) and `orthonormal` are states."""

    saved = ("sources", "columns", "active", "vectors", "to_orthonormal", "dormant")

    def __init__(
        self, tree: Tree, leaves: LeafBasis, sources: Array, dormant: int | None, independence: float
    ) -> None:
        self.tree, self._leaves, self._independence = tree, leaves, independence
        self._position = np.argsort(tree.order)
        self.dormant = dormant  # the completion's source, until a residual calls for it
        self.reset(sources)

    def reset(self, sources: Array) -> None:
        """Puts every frontier back at the root."""
        self.sources = sources
        self.columns = [Column(source, (ROOT,)) for source in range(len(sources))]
        self.reactivate()

    @property
    def dimension(self) -> int:
        return len(self.active)

    def to_leaf_order(self, state: Array) -> Array:
        ordered: Array = self._leaves.to_leaves(state[None])[0, self.tree.order]
        return ordered

    def weights(self, coordinates: Array) -> Array:
        """From coordinates in `orthonormal` to weights of the unscaled active columns."""
        weights: Array = coordinates @ self.to_orthonormal
        return weights

    def split(self, groups: Mapping[int, Sequence[tuple[int, ...]]]) -> Array:
        """Replaces columns, by index, with their groups. Returns each column's ancestor: the prolongation."""
        ancestors, changed = list(range(len(self.columns))), []
        for index, (first, *others) in groups.items():
            source = self.columns[index].source
            self.columns[index] = Column(source, first)
            changed += [index, *range(len(self.columns), len(self.columns) + len(others))]
            self.columns += [Column(source, members) for members in others]
            ancestors += [index] * len(others)
        staying = [row for row, index in enumerate(self.active.tolist()) if index not in groups]
        indices = np.concatenate([self.active[staying], changed]).astype(int)
        self._activate(indices, np.vstack([self.vectors[staying], self._sieve(changed)]))
        return np.array(ancestors)

    def reactivate(self) -> None:
        """Chooses the active columns afresh, from all of them."""
        indices = [index for index, column in enumerate(self.columns) if column.source != self.dormant]
        self._activate(np.array(indices, dtype=int), self._sieve(indices))

    def wake(self) -> bool:
        """Lets the completion take part from the next `reactivate` on. False if it does already."""
        was_dormant, self.dormant = self.dormant is not None, None
        return was_dormant

    def splittable_inactive(self) -> list[int]:
        """Inactive columns that are neither zero nor leaves."""
        inactive = sorted(set(range(len(self.columns))) - set(self.active.tolist()))
        candidates = [index for index in inactive if constituents(self.tree, self.columns[index])]
        peaks = np.abs(self.sieve_in_leaf_order(candidates)).max(axis=1, initial=0.0)
        return [index for index, peak in zip(candidates, peaks, strict=True) if peak > _UNTOUCHED]

    def combine(self, coefficients: Array) -> Array:
        """The vectors, in leaf order, whose (k, columns) coefficients these are."""
        combined: Array = coefficients @ self.sieve_in_leaf_order(range(len(self.columns)))
        return combined

    def sieve_in_leaf_order(self, indices: Sequence[int]) -> Array:
        start, stop = self.tree.start, self.tree.stop
        sieved = np.zeros((len(indices), len(self._position)))
        for row, index in zip(sieved, indices, strict=True):
            source, members = self.columns[index]
            for node in members:
                span = slice(start[node], stop[node])
                row[span] = self.sources[source, span]
        return sieved

    def _sieve(self, indices: Sequence[int]) -> Array:
        return self._leaves.from_leaves(self.sieve_in_leaf_order(indices).take(self._position, axis=1))

    def _activate(self, indices: Array, vectors: Array) -> None:
        kept, self.to_orthonormal = condition(vectors, self._independence)
        self.active: Array = indices[kept]
        self.vectors: Array = vectors[kept]
        self.orthonormal: Array = self.to_orthonormal @ self.vectors

    def restore(self, snapshot: dict[str, Packable]) -> None:
        super().restore(snapshot)
        self.columns = [Column(*column) for column in self.columns]
        self.orthonormal = self.to_orthonormal @ self.vectors
