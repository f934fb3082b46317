"""The structs of COMSOL's mphstate and mphmatrix, whose letters mean other things than usual.

mphstate has Mc x' = MA x + MB u. mphmatrix has E x'' + D x' + K x = L under the constraints N x = M, and the
same with the constraints eliminated as Ec, Dc, Kc and Lc. The whole solution is then uscale (Null x + ud).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.errors import InputError
from core.specs.upload import UploadSpec
from core.uploads.files.variables import Doubt, Variable
from core.uploads.names import Names
from core.uploads.shapes import dense, fitted

_STATE_FIELDS = ("Mc", "MA", "MB", "Null", "ud")
_MATRIX_FIELDS = ("K", "D", "E", "L", "M", "N", "NF", "Kc", "Dc", "Ec", "Lc", "Null", "Nullf", "ud", "uscale")


@dataclass(frozen=True)
class Constraints:
    """These fix single unknowns. The solution is `basis x + offset`, with one entry in each column."""

    basis: Sparse
    offset: Array

    @property
    def fixed(self) -> Array:
        mask: Array = np.diff(self.basis.indptr) == 0
        return mask

    def lifted(self, variable: Variable, role: str, names: Names) -> Variable:
        """The variable on all unknowns, if it is on the free ones."""
        matrix, inverse, free = variable.matrix(), self.basis.copy(), self.basis.shape[1]
        inverse.data = 1 / inverse.data
        if matrix.shape[0] == free and role not in ("C", "C_velocity", "D"):
            matrix = (self.basis if role.startswith("initial") else inverse) @ matrix
        if matrix.shape[1] == free and role not in ("B", "D", "c") and not role.startswith("initial"):
            matrix = matrix @ inverse.T
        names.substitute(variable, lifted := replace(variable, value=matrix))
        return lifted


@dataclass(frozen=True)
class Struct:
    roles: dict[str, Variable]
    constraints: Constraints | None


def find_struct(names: Names, spec: UploadSpec, given: list[Variable], notes: list[str]) -> Struct | None:
    """`given` is what the spec names as A or K."""
    if not given and names.matching("A"):
        if len(factors := names.matching("(?-i:MA|Mc)")) == 2:  # mphstate's A is their quotient
            for variable in factors:
                names.use(variable)
        return None
    for key in ("MA", "Kc", "K"):
        anchors = [v for v in given or names.matching(key) if names.word(v) == key]
        if len(anchors) != 1 or (key != "MA" and spec.model_fields_set & {"A", "E", "M"}):
            continue
        fields = names.beside(anchors[0])
        roles = _state_roles(fields, notes) if key == "MA" else _matrix_roles(fields, key[1:], names, notes)
        if roles:
            for name in _STATE_FIELDS if key == "MA" else _MATRIX_FIELDS:
                if name in fields:
                    names.use(fields[name])
            # A spec that names the eliminated matrices means their rows.
            constraints = None if given and key != "K" else _constraints(fields, key != "K", notes)
            return Struct(roles, constraints)
    return None


def _has_entries(variable: Variable | None) -> bool:
    return variable is not None and variable.has_entries


def _state_roles(fields: dict[str, Variable], notes: list[str]) -> dict[str, Variable]:
    if not fields.keys() & {"Mc", "MB"}:
        return {}
    notes.append("These are the names of COMSOL's mphstate: Mc x' = MA x + MB u.")
    if "Mc" not in fields and "E" not in fields:
        notes.append(Doubt("There is an MA but no Mc. Add 'Mc' to the matrices that mphstate returns."))
    return {role: fields[name] for role, name in (("A", "MA"), ("E", "Mc"), ("B", "MB")) if name in fields}


def _matrix_roles(
    fields: dict[str, Variable], suffix: str, names: Names, notes: list[str]
) -> dict[str, Variable]:
    K = fields[f"K{suffix}"]
    D, E, L = (fields.get(letter + suffix) for letter in "DEL")
    has_mass = any(v.shape == K.shape for v in names.matching("M|Mc|mass"))
    if has_mass or not (D or E or L) or (suffix and names.matching("B") and "Null" not in fields):
        return {}
    if not suffix:
        # An N may be a count, and a D a feedthrough.
        constrained = "Null" in fields or (L and "N" in fields and fields["N"].shape[1:] == K.shape[1:])
        is_marked = constrained or (D and D.shape == K.shape and (E or L) and K.shape > (1, 1))
        if not (is_marked or (E and L and not names.matching("B"))):
            return {}
        if not is_marked:
            cure = 'For E x\' + K x = L u, give the spec {"E": "E", "B": "L"}.'
            notes.append(Doubt(f"K, E and L are taken as COMSOL's, where E is a second-order mass. {cure}"))
    notes.append(
        "These are the names of COMSOL's mphmatrix: E x'' + D x' + K x = L, with L for an input of 1."
    )
    roles = {"K": K, "B": L, **({"M": E, "damping": D} if _has_entries(E) else {"E": D})}
    return {role: variable for role, variable in roles.items() if variable and variable.has_entries}


def _constraints(fields: dict[str, Variable], is_eliminated: bool, notes: list[str]) -> Constraints | None:
    if "Null" in fields:
        basis = sp.csr_array(fields["Null"].matrix())
        basis.eliminate_zeros()
        size = basis.shape[0]
        offset, scale = (
            dense(fitted(fields[name], name, size, 1, notes), name).ravel()
            if name in fields
            else np.full(size, usual)
            for name, usual in (("ud", 0.0), ("uscale", 1.0))
        )
        entries = np.diff(basis.indptr)
        is_selection = entries.max(initial=0) == 1 and len(set(basis.indices)) == basis.nnz == basis.shape[1]
        if is_selection and scale.all() and not offset[entries > 0].any():
            if is_eliminated:
                notes.append(
                    f"Rows and states are those of the whole solution, Null x + ud, with {size:,} entries."
                )
            if is_eliminated and offset.any() and "Lc" in fields:
                notes.append(
                    Doubt("Lc includes the pull of the prescribed values ud, so keep its input at 1.")
                )
            return Constraints(sp.csr_array(sp.diags_array(scale) @ basis), scale * offset)
    if is_eliminated and "Null" in fields:
        notes.append(
            "The constraints couple unknowns, so rows and states are those of x, not of Null x + ud."
        )
    elif not is_eliminated and (
        "Null" in fields or (_has_entries(fields.get("N")) and fields["N"].shape[1:] == fields["K"].shape[1:])
    ):
        raise InputError(
            f"{fields['K']} is COMSOL's matrix before its constraints are applied. Save the eliminated ones: "
            "mphmatrix(model, 'sol1', 'out', {'Kc', 'Dc', 'Ec', 'Lc', 'Null', 'ud', 'uscale'})."
        )
    return None
