"""Fast repeated assembly of K + sum_j weight_j F_j diag(d_j) G_j."""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.models.terms import TermGroup

_MAX_PRODUCTS = 50_000_000  # in the table, which takes about 3 GB while it is made


class JacobianPattern:
    """The matrix's entries are linear in the slopes d, so one sparse product gives them all.

    K is a weighted sum of the `constants`.
    """

    def __init__(self, constants: Sequence[Sparse], groups: Sequence[TermGroup]) -> None:
        self._constants, self._groups = constants, groups
        factors = [(group.terms[j].matrix, group.arguments[i]) for group in groups for j, i in group.links]
        counts = np.concatenate(
            [np.bincount(F.indices, minlength=F.shape[1]) * np.diff(G.indptr) for F, G in factors]
        )
        self._is_tabulated = counts.sum() <= _MAX_PRODUCTS
        if self._is_tabulated:
            left = sp.hstack([F for F, _ in factors], format="csc")
            self._tabulate(left, sp.vstack([G for _, G in factors], format="csr"), counts)

    def assemble(self, factors: Array, weights: Sequence[float], slopes: list[list[Array]]) -> Sparse:
        """From each constant's factor, and each group's weight and `derivatives`."""
        weighted = [[weight * d for d in own] for weight, own in zip(weights, slopes, strict=True)]
        if not self._is_tabulated:
            parts = [group.jacobian(own) for group, own in zip(self._groups, weighted, strict=True)]
            parts += [factor * matrix for factor, matrix in zip(factors, self._constants, strict=True)]
            return sp.csr_array(sum(parts[1:], parts[0]))
        matrix = copy.copy(self._template)
        matrix.data = factors @ self._entries + self._table @ np.concatenate([d for w in weighted for d in w])
        return matrix

    def _tabulate(self, left: Sparse, right: Sparse, counts: Array) -> None:
        size = self._constants[0].shape[0]
        slope = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(slope)) - np.repeat(np.cumsum(counts) - counts, counts)
        in_left, in_right = np.divmod(within, np.diff(right.indptr)[slope])
        in_left += left.indptr[slope]
        in_right += right.indptr[slope]
        constants = [matrix.tocoo() for matrix in self._constants]
        rows = np.concatenate([*(matrix.row for matrix in constants), left.indices[in_left]]).astype(np.int64)
        columns = np.concatenate([*(matrix.col for matrix in constants), right.indices[in_right]])
        entries, slots = np.unique(rows * size + columns, return_inverse=True)
        *own, slot = np.split(slots, np.cumsum([matrix.nnz for matrix in constants]))
        self._entries = np.array(
            [np.bincount(at, matrix.data, len(entries)) for at, matrix in zip(own, constants, strict=True)]
        )
        data = np.zeros(len(entries))
        indptr = np.searchsorted(entries, np.arange(size + 1) * size).astype(np.int32)
        self._template = sp.csr_array((data, (entries % size).astype(np.int32), indptr), shape=(size, size))
        products = left.data[in_left] * right.data[in_right]
        self._table = sp.csr_array((products, (slot, slope)), (len(entries), len(counts)))
