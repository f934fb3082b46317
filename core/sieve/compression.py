"""Online basis compression by metric-corrected POD. No operation here depends on n."""

import math
from collections.abc import Sequence

import numpy as np

from core.arrays import Array, row_norms
from core.packing import Resumable
from core.sieve.frontiers import Column, Meet
from core.sieve.metrics import ProjectedMetrics, summed
from core.sieve.tree.tree import Tree

_LARGEST_COEFFICIENTS = 1e10  # beyond this, cancellation leaves too few digits of a mode


def metric_corrected_pod(
    corrector: Array, snapshots: Array, original: Array, threshold: float, earlier_norm: float = 0.0
) -> tuple[Array, Array, float]:
    """The POD of the snapshots, less their part in the original basis, from coordinates alone.

    The snapshots are V `snapshots`, the original basis is V `original`, and V^T V = Z^T Z for the
    `corrector` Z, which may be singular. Returns the (columns, s) coordinates of the modes, their
    singular values, and the snapshots' norm.
    """
    corrected_original, remainders = corrector @ original, snapshots
    for _ in range(2):
        remainders = remainders - original @ (corrected_original.T @ (corrector @ remainders))
    _, values, mixes = np.linalg.svd(summed([corrector @ remainders]), full_matrices=False)
    norm = math.hypot(float(np.linalg.norm(summed([corrector @ snapshots]), 2)), earlier_norm)
    count = int((values > threshold * norm).sum())
    modes = remainders @ (mixes[:count].T / values[:count])
    reliable = np.linalg.norm(row_norms(corrector.T)[:, None] * modes, axis=0) < _LARGEST_COEFFICIENTS
    return modes[:, reliable], values[:count][reliable], norm


class Compressor(Resumable):
    """Keeps the snapshots since the last compression, as weights over all columns, active or not."""

    saved = ("metrics", "snapshots", "pending", "taken", "earlier_norm")

    def __init__(
        self, tree: Tree, metrics: ProjectedMetrics, originals: int, threshold: float, memory: int
    ) -> None:
        self._tree, self.metrics, self._originals = tree, metrics, originals
        self._threshold, self._memory = threshold, memory
        self.reset()

    def reset(self) -> None:
        self.metrics.reset()
        self.snapshots = np.zeros((self._originals, 0))
        self.pending: list[Array] = []
        self.taken = 0
        self.earlier_norm = 0.0

    def record(self, active: Array, weights: Array) -> None:
        snapshot = np.zeros(len(self.snapshots))
        snapshot[active] = weights
        self.pending.append(snapshot)
        self.taken += 1

    def prolongate(self, ancestors: Array) -> None:
        self.snapshots = self._gathered()[ancestors]

    def compress(self, columns: Sequence[Column], most_modes: int | None = None) -> Array:
        """The (columns, new p) coefficients of the new basis: the original vectors, then the modes."""
        sources = np.array([column.source for column in columns])
        meet = Meet(self._tree, columns, int(sources.max()) + 1)
        original = (sources[:, None] == np.arange(self._originals)).astype(float)
        modes, values, norm = metric_corrected_pod(
            self.metrics.corrector(meet), self._gathered(), original, self._threshold, self.earlier_norm
        )
        coefficients = np.hstack([original, modes[:, :most_modes]])
        self.metrics.update(meet, coefficients)
        # The modes, weighted by their singular values, stand for these snapshots in the next POD.
        fading = math.exp(-self.taken / self._memory) if self._memory else 0.0
        carried = np.diag(fading * values[:most_modes])
        self.snapshots = np.vstack([np.zeros((self._originals, len(carried))), carried])
        self.earlier_norm, self.taken = fading * norm, 0
        return coefficients

    def _gathered(self) -> Array:
        snapshots, self.pending = np.column_stack([self.snapshots, *self.pending]), []
        if snapshots.shape[1] > 4 * len(snapshots) + 100:  # a long window; this leaves its POD the same
            snapshots = summed([snapshots.T]).T
        self.snapshots = snapshots
        return snapshots
