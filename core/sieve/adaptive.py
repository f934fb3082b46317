"""A basis that is refined by sieving, and compressed again: the paper's two ways to adapt."""

import numpy as np

from core.arrays import Array, norm
from core.packing import Resumable
from core.sieve.basis import SievedBasis
from core.sieve.compression import Compressor
from core.sieve.frontiers import constituents
from core.sieve.indicators import Indicators, choose_splits
from core.sieve.metrics import ProjectedMetrics
from core.sieve.prepared import PreparedTree
from core.specs.simulation import AdaptationSpec

_VECTOR_DRIFT = 1e-6  # from orthonormality, at which the metrics are measured anew


class AdaptiveBasis(Resumable):
    saved = ("basis", "compressor")

    def __init__(self, prepared: PreparedTree, spec: AdaptationSpec) -> None:
        tree, self._original, self._spec = prepared.tree, prepared.original, spec
        self.basis = SievedBasis(
            tree, prepared.leaves, self._original, prepared.completion, spec.independence
        )
        metrics = ProjectedMetrics(tree, prepared.metrics)
        self.compressor = Compressor(
            tree, metrics, len(self._original), spec.compression_threshold, spec.memory
        )

    @property
    def is_split(self) -> bool:
        return len(self.basis.columns) > len(self.basis.sources)

    def misses(self, residual: Array, size: float) -> bool:
        """Whether the residual has more than this size on leaves that no active column touches."""
        basis = self.basis
        if basis.dormant is None:
            return False
        return norm(basis.to_leaf_order(residual)[basis.sources[basis.dormant] != 0]) > size

    def refine(self, indicators: Indicators) -> bool:
        """Splits the columns with the largest indicators. False once the span cannot grow."""
        spec = self._spec
        if not (
            splits := choose_splits(self.basis, indicators, spec.grouping_factor if spec.grouping else None)
        ):
            return self.reactivate()
        self.compressor.prolongate(self.basis.split(splits))
        return True

    def reactivate(self) -> bool:
        """For when no active column can help: wake the completion, or else split the inactive ones."""
        basis, before = self.basis, self.basis.dimension
        woken = basis.wake()
        inactive = [] if woken else basis.splittable_inactive()
        if inactive:
            splits = {i: [(node,) for node in constituents(basis.tree, basis.columns[i])] for i in inactive}
            self.compressor.prolongate(basis.split(splits))
        else:
            basis.reactivate()
        return woken or bool(inactive) or basis.dimension > before

    def record(self, coordinates: Array) -> None:
        """A snapshot for the next compression, in the orthonormal rows."""
        if self._spec.compression == "pod":
            self.compressor.record(self.basis.active, self.basis.weights(coordinates))

    def compress(self) -> bool:
        """False if the metrics had drifted, so that the basis was reset to the original one."""
        sources, spec, has_drifted = self._original, self._spec, False
        if spec.compression == "pod":
            # Under a cap, half the room is left for refinement.
            most_modes = spec.max_dimension and max(0, spec.max_dimension - len(sources)) // 2
            coefficients = self.compressor.compress(self.basis.columns, most_modes)
            if not (has_drifted := self.compressor.metrics.drift() > spec.drift_limit):
                sources = np.vstack([sources, self.basis.combine(coefficients[:, len(sources) :].T)])
                # The root's check cannot see the vectors' own round-off. Measuring the metrics anew
                # mends that, and keeps what a reset would throw away.
                if np.abs(sources @ sources.T - np.eye(len(sources))).max() > _VECTOR_DRIFT:
                    self.compressor.metrics.reset(sources)
        if sources is self._original:
            self.compressor.reset()
        self.basis.reset(sources)
        return not has_drifted
