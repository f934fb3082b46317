"""Fast repeated assembly of K + sum_j F_j diag(d_j) G_j."""

import copy

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse

_MAX_PRODUCTS = 50_000_000


class JacobianPattern:
    """The matrix's entries are linear in the slopes d, so one sparse product gives them all."""

    def __init__(self, constant: Sparse, factors: list[tuple[Sparse, Sparse]]) -> None:
        self._constant = constant
        self._left = sp.hstack([F for F, _ in factors], format="csc")
        self._right = sp.vstack([G for _, G in factors], format="csr")
        counts = np.diff(self._left.indptr).astype(np.int64) * np.diff(self._right.indptr)
        # Dense factors would need a table far larger than their product.
        self._tabulated = counts.sum() <= _MAX_PRODUCTS
        if self._tabulated:
            self._tabulate(counts)

    def assemble(self, slopes: list[Array]) -> Sparse:
        stacked = np.concatenate(slopes)
        if not self._tabulated:
            return sp.csr_array(self._constant + self._left @ sp.diags_array(stacked) @ self._right)
        matrix = copy.copy(self._template)
        matrix.data = self._template.data + self._table @ stacked
        return matrix

    def _tabulate(self, counts: Array) -> None:
        left, right, size = self._left, self._right, self._constant.shape[0]
        slope = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(slope)) - np.repeat(np.cumsum(counts) - counts, counts)
        in_left, in_right = np.divmod(within, np.diff(right.indptr)[slope])
        in_left += left.indptr[slope]
        in_right += right.indptr[slope]
        constant = self._constant.tocoo()
        rows = np.concatenate([constant.row, left.indices[in_left]]).astype(np.int64)
        columns = np.concatenate([constant.col, right.indices[in_right]])
        entries, slot = np.unique(rows * size + columns, return_inverse=True)
        data = np.bincount(slot[: constant.nnz], constant.data, len(entries)).astype(float)
        indptr = np.searchsorted(entries, np.arange(size + 1) * size).astype(np.int32)
        self._template = sp.csr_array((data, (entries % size).astype(np.int32), indptr), shape=(size, size))
        products = left.data[in_left] * right.data[in_right]
        self._table = sp.csr_array((products, (slot[constant.nnz :], slope)), (len(entries), len(counts)))
