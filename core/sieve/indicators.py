"""Dual-weighted-residual indicators, and the choice of columns to split."""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.sieve.basis import SievedBasis
from core.sieve.frontiers import constituents
from core.sieve.grouping import first_fit


class Indicators(NamedTuple):
    """Active column c has the constituents `nodes[c]`, with indicators `fine[bounds[c]:bounds[c + 1]]`."""

    nodes: list[Sequence[int]]
    bounds: list[int]
    fine: Array
    coarse: Array


def error_indicators(basis: SievedBasis, adjoint: Array, residual: Array) -> Indicators:
    """|y_c  v_w^T r| for each constituent w of each active column c, with r in leaf order.

    `adjoint` holds the weights y of the unscaled columns, so prolongating it is copying it. Where all
    indicators vanish, as when the output does not see the basis, the residual alone decides.
    """
    tree, columns = basis.tree, [basis.columns[index] for index in basis.active.tolist()]
    nodes = [constituents(tree, column) for column in columns]
    counts = [len(group) for group in nodes]
    flat = np.fromiter(chain.from_iterable(nodes), int)
    owner = np.repeat(np.arange(len(columns)), counts)
    rows = np.array([column.source for column in columns], dtype=int)[owner] * len(residual)
    # One segmented sum over all sources gives every node's product; the odd segments are the gaps.
    products = np.zeros(basis.sources.size + 1)
    np.multiply(basis.sources, residual, out=products[:-1].reshape(basis.sources.shape))
    starts, stops = rows + tree.start[flat], rows + tree.stop[flat]
    ranking = np.argsort(starts)
    projected = np.zeros(len(flat))
    if len(flat):
        edges = np.column_stack([starts, stops])[ranking].ravel()
        projected[ranking] = np.abs(np.add.reduceat(products, edges)[::2])
    fine = np.abs(adjoint)[owner] * projected
    if not 0 < fine.sum() < np.inf:
        fine = np.nan_to_num(projected, nan=0.0, posinf=0.0)
    return Indicators(nodes, [0, *accumulate(counts)], fine, np.bincount(owner, fine, len(columns)))


def choose_splits(
    basis: SievedBasis, indicators: Indicators, grouping_factor: float | None
) -> dict[int, list[tuple[int, ...]]]:
    """The groups for each column whose indicator is at or above the mean; the largest always is."""
    coarse = indicators.coarse
    splits: dict[int, list[tuple[int, ...]]] = {}
    if not len(coarse):
        return {}
    fine = indicators.fine.tolist()
    for row in np.flatnonzero(coarse >= min(coarse.mean(), coarse.max())).tolist():
        if nodes := indicators.nodes[row]:
            weights = fine[indicators.bounds[row] : indicators.bounds[row + 1]]
            groups: list[tuple[int, ...]] = (
                first_fit(nodes, weights, grouping_factor) if grouping_factor else [(n,) for n in nodes]
            )
            splits[int(basis.active[row])] = groups
    return splits
