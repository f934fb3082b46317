"""The time of one compression, as n grows at equal ROM dimension. It runs in this process."""

import statistics

import numpy as np

from benchmarks.harness import seconds, table
from core.models.form import Layout
from core.sieve.basis import SievedBasis
from core.sieve.compression import Compressor
from core.sieve.frontiers import constituents
from core.sieve.metrics import ProjectedMetrics
from core.sieve.prepared import PreparedTree
from core.sieve.tree.build import build_tree
from core.sieve.tree.leaves import leaf_basis
from core.specs.training import TreeSpec

ORIGINALS, MODES, COLUMNS, WINDOW, COMPRESSIONS = 5, 10, 60, 25, 40


def refine_at_random(basis: SievedBasis, compressor: Compressor, random: np.random.Generator) -> None:
    while len(basis.columns) < COLUMNS:
        index = int(random.choice(basis.active))
        if nodes := tuple(constituents(basis.tree, basis.columns[index])):
            compressor.prolongate(basis.split({index: [nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]]}))


def measure(size: int) -> list[object]:
    random, spec, layout = np.random.default_rng(0), TreeSpec(leaves="dct"), Layout()
    leaves = leaf_basis(spec, layout, size)
    tree = build_tree(spec, layout, size, leaves, lambda: random.standard_normal((6, size)), lambda: None)
    prepared = PreparedTree.of(tree, leaves, np.linalg.qr(random.standard_normal((size, ORIGINALS)))[0].T)
    basis = SievedBasis(tree, leaves, prepared.original, None, 1e-6)
    compressor = Compressor(tree, ProjectedMetrics(tree, prepared.metrics), ORIGINALS, 1e-5, 200)
    computing, forming, results = [], [], []
    for _ in range(COMPRESSIONS):
        refine_at_random(basis, compressor, random)
        for _ in range(WINDOW):
            compressor.record(basis.active, random.standard_normal(basis.dimension))
        computing.append(seconds(lambda: results.append(compressor.compress(basis.columns, MODES))))
        forming.append(seconds(lambda: results.append(basis.combine(results.pop().T))))
        basis.reset(results.pop())
    return [
        size,
        1000 * statistics.median(computing),
        1000 * statistics.median(forming),
        compressor.metrics.drift(),
    ]


if __name__ == "__main__":
    table(
        ["n", "Coefficients and metrics, ms", "Forming the vectors, ms", "Drift"],
        map(measure, (10**3, 10**4, 10**5)),
    )
