"""Fast repeated assembly of K + weight sum_j F_j diag(d_j) G_j."""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.models.terms import TermGroup

_MAX_PRODUCTS = 50_000_000  # in the table, which takes about 3 GB while it is made


class JacobianPattern:
    """The matrix's entries are linear in the slopes d, so one sparse product gives them all."""

    def __init__(self, constant: Sparse, groups: Sequence[TermGroup], weight: float) -> None:
        self._constant, self._groups, self._weight = constant, groups, weight
        factors = [(group.terms[j].matrix, group.arguments[i]) for group in groups for j, i in group.links]
        counts = np.concatenate(
            [np.bincount(F.indices, minlength=F.shape[1]) * np.diff(G.indptr) for F, G in factors]
        )
        self._is_tabulated = counts.sum() <= _MAX_PRODUCTS
        if self._is_tabulated:
            left = sp.hstack([weight * F for F, _ in factors], format="csc")
            self._tabulate(left, sp.vstack([G for _, G in factors], format="csr"), counts)

    def assemble(self, slopes: list[list[Array]]) -> Sparse:
        """From each group's `derivatives`."""
        if not self._is_tabulated:
            parts = (group.jacobian(own) for group, own in zip(self._groups, slopes, strict=True))
            return sp.csr_array(self._constant + self._weight * sum(parts))
        matrix = copy.copy(self._template)
        matrix.data = self._template.data + self._table @ np.concatenate([d for own in slopes for d in own])
        return matrix

    def _tabulate(self, left: Sparse, right: Sparse, counts: Array) -> None:
        size = self._constant.shape[0]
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
