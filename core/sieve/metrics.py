"""Projected metrics Phi^T P_v Phi, kept current through compressions with no work of size n.

Each is held as a factor S with S^T S = the metric, so that conjugating by B is S B. Compression
coefficients can be large, and they magnify round-off in a metric by their square, but in a factor
only by their size.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from core.arrays import Array, pad
from core.packing import Resumable
from core.sieve.frontiers import Meet
from core.sieve.tree.tree import ROOT, Tree


def summed(factors: Iterable[Array]) -> Array:
    """A factor of the sum of these factors' metrics, with no more rows than columns."""
    stacked = np.concatenate(list(factors))
    rows, columns = stacked.shape
    return np.triu(lapack.dgeqrf(stacked)[0][:columns]) if rows > columns else stacked


def _measured(tree: Tree, basis: Array, node: int) -> Array:
    return summed([basis[:, tree.start[node] : tree.stop[node]].T])


class OriginalMetrics:
    """The projected metrics of the original basis, which is given in leaf order.

    Only nodes with many leaves have theirs stored. A small node's costs no more to compute than to
    use, and storing them all would take n p^2 numbers.
    """

    def __init__(self, tree: Tree, original: Array, stored: Array | None = None) -> None:
        self._tree, self._original = tree, original
        large = np.flatnonzero(tree.stop - tree.start > max(32, 4 * len(original)))
        self._slots = {node: slot for slot, node in enumerate(large.tolist())}
        self.stored = self._sum_upwards() if stored is None else stored

    def __getitem__(self, node: int) -> Array:
        if node in self._slots:
            factor: Array = self.stored[self._slots[node]]
            return factor
        return _measured(self._tree, self._original, node)

    def _sum_upwards(self) -> Array:
        shape = len(self._original), len(self._original)
        self.stored = np.zeros((len(self._slots), *shape))
        for node, slot in reversed(self._slots.items()):
            self.stored[slot] = pad(summed(self[child] for child in self._tree.children(node)), shape)
        return self.stored


class ProjectedMetrics(Resumable):
    """A lazy segment tree.

    `deferred[v]` is a conjugation that v's own metric has had, and that all its strict descendants
    still lack. Going down to a node pushes the conjugations on the way to the children. That is the
    path compression: each is applied exactly once, and the path is explicit afterwards.
    """

    saved = ("factors", "deferred", "start")

    def __init__(self, tree: Tree, original: OriginalMetrics) -> None:
        self._tree, self._original = tree, original
        self.reset()

    def reset(self, start: Array | None = None) -> None:
        """Starts again from the original basis; or from `start`, whose metrics take work of size n."""
        self.start = start
        self.factors: dict[int, Array] = {}
        self.deferred: dict[int, Array] = {}

    def corrector(self, meet: Meet) -> Array:
        """Z with Z^T Z = V^T V, for all the columns V, active or not.

        The metric is a sum over the meet, which also covers groups that overlap in part. So Z stacks
        the meet nodes' factors, each spread over the columns that contain its node.
        """
        for node in meet.above:
            self._push_down(node)
        factors = [self._own(node) for node in meet.nodes]
        owners = np.repeat(meet.owners, [len(factor) for factor in factors], axis=0)
        corrector = np.zeros((len(owners), meet.columns))
        np.put_along_axis(corrector, owners, np.concatenate(factors), axis=1)
        return corrector

    def update(self, meet: Meet, coefficients: Array) -> None:
        """Follows a compression to the basis with these (columns, new p) coefficients."""
        for node in meet.above:
            self._push_down(node)
        for node, owners in zip(meet.nodes, meet.owners, strict=True):
            self._conjugate(node, coefficients[owners])
        for node in reversed(meet.above):
            self.factors[node] = summed(self.factors[child] for child in self._tree.children(node))

    def drift(self) -> float:
        """How far the root's metric is from the identity, which it equals in exact arithmetic."""
        root = self._own(ROOT)
        return float(np.abs(root.T @ root - np.eye(root.shape[1])).max(initial=0.0))

    def _own(self, node: int) -> Array:
        if node not in self.factors:
            start = self.start
            self.factors[node] = self._original[node] if start is None else _measured(self._tree, start, node)
        return self.factors[node]

    def _push_down(self, node: int) -> None:
        conjugation = self.deferred.pop(node, None)
        if conjugation is not None:
            for child in self._tree.children(node):
                self._conjugate(child, conjugation)

    def _conjugate(self, node: int, conjugation: Array) -> None:
        """Applies it to the node's own metric now, and defers it for the descendants."""
        self.factors[node] = self._own(node).dot(conjugation)
        if self._tree.child_count[node]:
            earlier = self.deferred.get(node)
            self.deferred[node] = conjugation if earlier is None else earlier.dot(conjugation)
