"""Rescaling, and deactivation by column-pivoted QR."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from core.arrays import Array

ZERO = 1e-12  # the norm of a column that is no more than round-off


class Conditioned(NamedTuple):
    kept: Array  # indices of the independent vectors, in pivot order
    to_orthonormal: Array  # (R^-T Sigma): times the kept vectors, this gives the rows of Q^T


def condition(vectors: Array, independence: float) -> Conditioned:
    """The pivoted QR factorisation of the rows scaled to unit length, cut at pivots under `independence`.

    R and the pivot order come from the pivoted Cholesky factor of the Gram matrix, which has the
    same ones at a tenth of the cost, and resolves pivots down to 1e-7.
    """
    gram = vectors @ vectors.T
    lengths = np.sqrt(gram.diagonal())
    nonzero = np.flatnonzero(lengths > ZERO)
    if not len(nonzero):
        return Conditioned(nonzero, np.zeros((0, 0)))
    scales = 1 / lengths[nonzero]
    scaled = gram[np.ix_(nonzero, nonzero)] * scales * scales[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=independence**2, lower=1)
    order = pivots[:rank] - 1
    inverse = np.tril(lapack.dtrtri(factor[:rank, :rank], lower=1)[0])
    return Conditioned(nonzero[order], inverse * scales[order])
