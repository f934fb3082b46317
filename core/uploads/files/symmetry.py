"""Symmetric matrices of which only one triangle is stored."""

from typing import Any

import scipy.sparse as sp

from core.arrays import Sparse
from core.errors import InputError
from core.uploads.files.variables import damaged

_SIGNS = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def off_diagonal(matrix: Any) -> Sparse:
    return sp.csr_array(sp.tril(matrix, -1) + sp.triu(matrix, 1))


def is_one_sided(matrix: Any) -> bool:
    """Whether no entry off the diagonal has a counterpart across it."""
    pattern = abs(off_diagonal(matrix)).sign()
    return not pattern.multiply(pattern.T).nnz


def as_declared(matrix: Any, symmetry: str, what: str, kind: str, notes: list[str]) -> Any:
    """The whole matrix, from a file that declares its symmetry."""
    if symmetry not in _SIGNS or matrix.shape[0] != matrix.shape[1]:
        raise damaged(what, kind, f"a {matrix.shape} matrix cannot be {symmetry!r}")
    stored = off_diagonal(matrix)
    mirror = _SIGNS[symmetry] * stored.T
    if is_one_sided(matrix):
        return matrix + mirror
    if (stored != mirror).nnz:
        raise InputError(
            f"{what}: It is declared {symmetry}, but its two triangles differ. Declare it general."
        )
    notes.append(f"{what} is declared {symmetry} but holds both triangles, so it was not mirrored.")
    return matrix
