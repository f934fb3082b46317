"""Recognises a second-order model in its first-order form.

    [I 0; 0 M] [x; v]' = [0 I; -K -damping] [x; v] + [0; loads]

Uploads are stored in this form, so the state has the same layout for every strategy.
"""

from typing import Any

from core.arrays import Sparse, is_identity
from core.models.form import FormModel


def coefficients(mass: Sparse, stiffness: Sparse, is_paired: bool) -> tuple[Sparse, ...]:
    """From E and -A, by falling derivative: those two, or of a second-order model M, the damping and K."""
    if not is_paired:
        return mass, stiffness
    half = mass.shape[0] // 2
    lower = stiffness[half:]
    return mass[half:, half:], lower[:, half:], lower[:, :half]


def is_second_order(model: Any) -> bool:
    if not isinstance(model, FormModel) or model.size % 2 or not model.A or len(model.E) < 2:
        return False
    half = model.size // 2

    def upper_entries(matrix: Sparse) -> int:
        return int(matrix.indptr[half])

    (E, *masses), (A, *forces) = model.E, model.A
    others: list[Any] = [*masses, *forces, *model.B, *model.c, *model.terms]
    return (
        E.coefficient.text == A.coefficient.text == "1"
        and E.matrix.nnz == A.matrix.nnz == half
        and is_identity(E.matrix[:half, :half])
        and is_identity(A.matrix[:half, half:])
        and not any(upper_entries(part.matrix) for part in others)
        and all(part.matrix.indices.min(initial=half) >= half for part in masses)
    )
