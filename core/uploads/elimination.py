"""Eliminates the rows that are fixed, empty or held by a penalty. Each keeps its place in the state.

A row with the constant value g becomes `m x' = -s (x - g)` from x = g, or its like of second order, where
m and s are an ordinary row's mass and stiffness. Every scheme leaves that at g, and so does a steady solve.
Its column goes to the right-hand side, so a symmetric model stays symmetric.

A row whose value follows an input or a parameter becomes `0 = -s (x - g(t))`. Its columns of the mass and the
damping stay, since they act on derivatives of g. Terms read every row from the state.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.errors import InputError
from core.expressions import Expression
from core.models.form import Affine, Part, affine, csr
from core.models.inputs import Moment
from core.models.terms import BoundTerm, finite
from core.uploads.equations import Equations
from core.uploads.files.variables import Doubt
from core.uploads.penalties import Penalties, find_penalties, on_rows, touched
from core.uploads.rows import Rows, Supports


def prescribe(equations: Equations, supports: Supports, penalties: Penalties | None = None) -> Equations:
    """With the fixed rows eliminated, and those of the `penalties`."""
    n, (fixed, values, inputs) = equations.size, supports
    penalties = penalties or Penalties(np.zeros(n, bool), (), ())
    eliminated = fixed | penalties.rows
    if not eliminated.any():
        return replace(equations, held=eliminated)
    if eliminated.all():
        raise InputError("Every row is fixed or empty, so nothing can move. Check the matrices and `fixed`.")
    prescribed, following = None, np.flatnonzero(inputs >= 0)
    is_open = np.isnan(values) & (inputs < 0)
    by_input, by_constant = (on_rows(parts, is_open) for parts in (penalties.B, penalties.c))
    if len(following):
        shape = n, equations.B[0].matrix.shape[1]
        prescribed = csr(sp.csr_array((np.ones(len(following)), (following, inputs[following])), shape))
        by_input += affine(prescribed)
    driven = touched(by_input + tuple(part for part in by_constant if part.coefficient.names), n)
    held = eliminated & ~driven
    by_constant += affine(np.where(fixed & (inputs < 0), np.nan_to_num(values), 0.0)[:, None])
    state = np.where(np.tile(held, 1 + equations.second_order), 0.0, equations.initial_state)
    state[:n][held] = equations.at_defaults(by_constant).toarray().ravel()[held]
    decoupled = _decoupled(equations, held, driven, by_input, by_constant)
    return replace(decoupled, initial_state=state, held=held, prescribed=prescribed)


def eliminate(equations: Equations, supports: Supports, C: Affine, rows: Rows, notes: list[str]) -> Equations:
    """Also finds the empty rows and the penalties. `C` is the output matrix on the positions."""
    (fixed, values, inputs), start = supports, equations.initial_state[: equations.size]
    penalties = find_penalties(equations, C)
    empty = _empty_rows(equations, fixed, rows, notes)
    new = prescribe(equations, Supports(fixed | empty, np.where(empty, start, values), inputs), penalties)
    held, constant = new.held, new.initial_state[: equations.size]
    if (kept := fixed & held).any():
        notes.append(f"Fixed: {rows.named(kept)}{_at(constant[kept])}.")
    if (reset := fixed & np.isnan(values) & ~penalties.rows & (start != 0)).any():
        cure = "Give it a `value` in `fixed` to keep another."
        notes.append(Doubt(f"The initial state is not 0 in {rows.named(reset)}, which is fixed at 0. {cure}"))
    if (still := penalties.rows & held & ~fixed).any():
        notes.append(f"Held by a penalty, and eliminated: {rows.named(still)}{_at(constant[still])}.")
    if (following := inputs >= 0).any():
        notes.append(f"Fixed at what inputs give, from t = 0 on: {rows.named(following)}.")
    if (driven := penalties.rows & ~held & ~following).any():
        notes.append(
            f"Held by a penalty at what inputs or parameters give, and eliminated: {rows.named(driven)}. "
            "Under crank_nicolson, start them at those values."
        )
    return new


def _at(values: Array) -> str:
    low, high = values.min() + 0.0, values.max() + 0.0
    return f", at {low:g}" + (f" to {high:g}" if high > low else "")


def _empty_rows(equations: Equations, fixed: Array, rows: Rows, notes: list[str]) -> Array:
    pattern = equations.magnitudes(equations.mass + equations.damping + equations.A)
    empty: Array = (pattern.sum(axis=1) == 0) & ~fixed
    for term in equations.terms:
        empty &= np.diff(term.matrix.indptr) == 0
    if empty.any():
        notes.append(f"Empty, and eliminated at the initial value: {rows.named(empty)}.")
    if (needed := empty & (pattern.sum(axis=0) > 0)).any():
        cure = "If that is a support, list it in `fixed`; if not, export the matrices again."
        notes.append(Doubt(f"Other rows depend on {rows.named(needed)}, which has no equation. {cure}"))
    return empty


def _decoupled(equations: Equations, held: Array, driven: Array, B: Affine, c: Affine) -> Equations:
    """`B u + c` is the value of the rows that are held or driven."""
    free = ~(held | driven)

    def ordinary(parts: Affine, otherwise: float, of_terms: Array | float = 0.0) -> float:
        sizes = abs(equations.at_defaults(parts).diagonal() + of_terms)[free]
        return float(np.median(sizes[sizes > 0])) if sizes.any() else otherwise

    def cut(parts: Affine, columns: Array, diagonal: Array) -> Affine:
        kept = (
            Part(p.matrix @ sp.diags_array(columns, dtype=float), p.coefficient) for p in on_rows(parts, free)
        )
        return _merged((*kept, *affine(sp.diags_array(diagonal))))

    capacities = _diagonal_of_terms(equations, True)
    springs = ordinary(equations.A, 1.0, _diagonal_of_terms(equations, False)) * ~free
    couplings = on_rows(equations.A, free) + affine(sp.diags_array(springs))

    def loads(parts: Affine, values: Affine) -> Affine:
        moved = tuple(
            Part(a.matrix @ g.matrix, _product(a.coefficient, g.coefficient))
            for a in couplings
            for g in values
            if g.matrix.nnz
        )
        return _merged(on_rows(parts, free) + moved)

    return replace(
        equations,
        mass=cut(equations.mass, ~held, ordinary(equations.mass, 0.0, capacities) * held),
        damping=equations.damping and cut(equations.damping, ~held, ordinary(equations.damping, 0.0) * held),
        A=cut(equations.A, free, -springs),
        B=loads(equations.B, B),
        c=loads(equations.c, c),
        terms=tuple(replace(t, matrix=csr(sp.diags_array(1.0 * free) @ t.matrix)) for t in equations.terms),
    )


def _diagonal_of_terms(equations: Equations, storage: bool) -> Array:
    """That of the Jacobian of the storage terms, or of the others, at the initial state with no input."""
    n, diagonal = equations.size, np.zeros(equations.size)
    for term in (term for term in equations.terms if term.storage == storage):
        inputs = sorted(term.expression.names - {"t", *equations.parameters, *term.arguments, *term.vectors})
        with np.errstate(all="ignore"):
            bound = BoundTerm(term, equations.parameters, inputs)
            slopes = finite(bound.slopes(equations.initial_state, Moment(0.0, np.zeros(len(inputs)))))
        for G, slope in zip(term.arguments.values(), slopes, strict=True):
            diagonal += term.matrix.multiply(G[:, :n].T) @ slope
    return diagonal


def _product(one: Expression, other: Expression) -> Expression:
    return Expression(f"({one.text})*({other.text})", {**one.tables, **other.tables})


def _merged(parts: Affine) -> Affine:
    """With one part for each coefficient that varies, and one for all the rest."""
    sums: dict[str, Sparse] = {}
    tables = {name: table for part in parts for name, table in part.coefficient.tables.items()}
    for part in parts:
        varies = bool(part.coefficient.names)
        text = part.coefficient.text if varies else "1"
        matrix = part.matrix if varies else part.coefficient.scalar({}) * part.matrix
        sums[text] = sums[text] + matrix if text in sums else matrix
    return tuple(Part(csr(matrix), Expression(text, tables)) for text, matrix in sums.items())
