"""Decides whether a triangular matrix is half of a symmetric one, and completes it if so."""

import json
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.errors import InputError
from core.uploads.files.symmetry import is_one_sided, off_diagonal
from core.uploads.files.variables import Doubt, Variable
from core.uploads.names import Names
from core.uploads.roles import SQUARE_ROLES, Roles

_STRUCTURAL_WORDS = ("M", "K", "stiffness", "mass", "damping", "capacity")
_BALANCED = 1e-5  # a sum this far below its terms is zero, even in a file with six digits
_SOME_ROWS = 0.1  # of a conduction matrix, at least the inner rows sum to zero


class _Evidence(Enum):
    HALF = auto()
    PROBABLY_HALF = auto()
    NONE = auto()
    TRIANGULAR = auto()


def complete_triangles(roles: Roles, names: Names, symmetric: list[str] | None, notes: list[str]) -> None:
    """`symmetric` is the spec's word on it, which settles every case."""
    triangles = {}
    for role in SQUARE_ROLES:
        for variable, _ in roles.matrices.get(role, ()):
            if variable and _is_triangle(variable, roles.size):
                triangles[variable] = role
    if symmetric is None:
        halves = _judged(triangles, roles, names, notes)
    else:
        halves = _declared(symmetric, roles, names)
        for variable, role in triangles.items():
            if symmetric and variable not in halves and role in ("M", "K", "damping"):
                notes.append(Doubt(f"{variable} is triangular, and is not in `symmetric`. Add it if it is."))
    for variable in halves:
        matrix = _square(variable)
        notes.append(f"{variable} holds one triangle of a symmetric matrix, and was mirrored.")
        roles.substitute(variable, replace(variable, value=matrix + off_diagonal(matrix).T), names)


def _square(variable: Variable) -> Sparse:
    matrix = sp.csr_array(variable.matrix(), copy=True)
    matrix.resize((max(matrix.shape),) * 2)
    matrix.eliminate_zeros()
    return matrix


def _is_triangle(variable: Variable, size: int) -> bool:
    if variable.shape != (size, size) and not variable.may_grow:
        return False
    matrix = _square(variable)
    below, above = sp.tril(matrix, -1).nnz > 0, sp.triu(matrix, 1).nnz > 0
    # Rows that were put in another order scatter a triangle over both sides.
    return bool(below != above or (below and variable.is_symmetric and is_one_sided(matrix)))


def _declared(symmetric: list[str], roles: Roles, names: Names) -> list[Variable]:
    halves = {}
    for name in symmetric:
        in_role = [v for v, _ in roles.matrices.get(name, ()) if v]
        if name in ("K", "M") and not roles.second_order:  # they went into A and E
            in_role = [v for v, _ in roles.matrices.get("A" if name == "K" else "E", ()) if v]
        for variable in in_role or [names.named(name, "symmetric", uses=False)]:
            if len(set(variable.matrix().shape)) > 1 and not variable.may_grow:
                raise InputError(f"spec.symmetric: {variable} is not square. Leave it out.")
            matrix = _square(variable)
            if is_one_sided(matrix):
                halves[variable] = off_diagonal(matrix).nnz
            elif abs(matrix - matrix.T).max() > _BALANCED * abs(off_diagonal(matrix)).max():
                raise InputError(f"spec.symmetric: {variable} has two triangles, which differ. Leave it out.")
    return [variable for variable, entries in halves.items() if entries]


def _judged(triangles: dict[Variable, str], roles: Roles, names: Names, notes: list[str]) -> list[Variable]:
    evidence = {}
    for variable, role in triangles.items():
        matrix = _square(variable)
        if role in ("A", "E") and not variable.is_symmetric and names.word(variable) not in _STRUCTURAL_WORDS:
            evidence[variable] = _from_entries(matrix)
        else:  # but a bare coupling, such as a follower force, is no half of anything
            evidence[variable] = _Evidence.HALF if matrix.diagonal().any() else _Evidence.NONE
    found, halves = set(evidence.values()), []
    # One program wrote them all. And where E and A are both triangular, it is seldom by their nature.
    are_halves = _Evidence.HALF in found
    both = {"A", "E"} <= set(triangles.values()) and _Evidence.TRIANGULAR not in found
    for variable, verdict in evidence.items():
        reference = json.dumps([names.reference(v) for v in evidence if evidence[v] != _Evidence.TRIANGULAR])
        follows = verdict != _Evidence.TRIANGULAR and _square(variable).diagonal().any()
        if verdict == _Evidence.HALF or (follows and are_halves):
            halves.append(variable)
        elif follows and (both or _Evidence.PROBABLY_HALF in found):
            halves.append(variable)
            cure = 'If it really is triangular, add "symmetric": [] to the spec.'
            notes.append(
                Doubt(f"{variable} is triangular, and was taken for half of a symmetric matrix. {cure}")
            )
        elif verdict == _Evidence.TRIANGULAR:
            notes.append(f"{variable} is triangular, as in transport or a cascade, and was not mirrored.")
        else:
            cure = (
                f'If it is half of a symmetric matrix, add "symmetric": {reference} to the spec; if not, [].'
            )
            notes.append(Doubt(f"{variable} is triangular, and was not mirrored. {cure}"))
    return halves


def _from_entries(matrix: Sparse) -> _Evidence:
    """Conservation makes rows or columns sum to zero: of the triangle itself, or only of its completion."""
    stored, diagonal = off_diagonal(matrix), matrix.diagonal()
    whole, entries = matrix + stored.T, stored.tocoo()
    as_stored = max(_balanced_rows(side).mean() for side in (matrix, matrix.T))
    balanced = _balanced_rows(whole)
    if balanced.sum() >= 3 and balanced.mean() > max(as_stored, _SOME_ROWS):
        # A chain with the stencil (1, -2, 1) is also upwinding with just as much decay.
        is_chain = stored.nnz < len(diagonal) and np.ptp(stored.data) == 0
        return _Evidence.PROBABLY_HALF if is_chain else _Evidence.HALF
    is_definite = (entries.data**2 <= diagonal[entries.row] * diagonal[entries.col]).all()
    if as_stored > 0.5 or not is_definite or np.sign(whole.sum()) * np.sign(diagonal.sum()) < 0:
        return _Evidence.TRIANGULAR
    return _Evidence.NONE


def _balanced_rows(matrix: Sparse) -> Array:
    """For each row with more than one entry, whether it sums to zero."""
    matrix = sp.csr_array(matrix)
    balanced: Array = abs(matrix.sum(axis=1)) < _BALANCED * abs(matrix).sum(axis=1)
    coupled = np.diff(matrix.indptr) > 1
    return balanced[coupled] if coupled.any() else balanced
