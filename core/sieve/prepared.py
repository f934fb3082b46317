"""What the sieve needs of a ROM, beyond its basis."""

import dataclasses
from dataclasses import dataclass

from core.arrays import Array
from core.packing import Packable
from core.sieve.basis import with_completion
from core.sieve.metrics import OriginalMetrics
from core.sieve.tree.leaves import LeafBasis
from core.sieve.tree.tree import Tree


@dataclass(frozen=True)
class PreparedTree:
    tree: Tree
    leaves: LeafBasis
    original: Array  # the basis in leaf order, with its completion
    completion: int | None  # its row, if there is one
    metrics: OriginalMetrics

    @classmethod
    def of(cls, tree: Tree, leaves: LeafBasis, basis: Array, metrics: Array | None = None) -> "PreparedTree":
        original = with_completion(leaves.to_leaves(basis).take(tree.order, axis=1))
        completion = len(basis) if len(original) > len(basis) else None
        return cls(tree, leaves, original, completion, OriginalMetrics(tree, original, metrics))

    def stored_parts(self) -> dict[str, Packable]:
        return {"tree": dataclasses.asdict(self.tree), "metrics": self.metrics.stored}
