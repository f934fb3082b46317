"""Refusals for uploads whose equation is unknown. A spec is suggested only where the entries support it."""

import numpy as np

from core.errors import InputError
from core.uploads.files.variables import Doubt, Variable
from core.uploads.names import Names

_FORMS = (
    """Name the matrices in a `spec`: {"M": "...", "K": "..."} for M x'' + K x = B u; """
    """{"E": "...", "K": "..."} for E x' + K x = B u, as in heat conduction; """
    """or {"E": "...", "A": "..."} for E x' = A x + B u."""
)


def unknown_system(names: Names) -> InputError:
    """A negative diagonal marks a stable A. A positive one may be a stiffness, a mass or a capacity."""
    question = "No variable or file is named A, A0 or K, so the system matrix is unknown."
    square = [v for v in names.unused if len(v.shape) == 2 and v.shape[0] == v.shape[1] > 1]
    square = [v for v in square if v.shape == max(other.shape for other in square)]
    negative, positive = ([v for v in square if _has_diagonal_of_sign(v, sign)] for sign in (-1, 1))
    if len(negative) == 1 and len(square) == 1 + len(positive) <= 2:
        return names.unclear(
            question, dict(zip("AE", map(names.reference, negative + positive), strict=False))
        )
    if not names.unused and names.skipped_files:
        return InputError(f"No matrix could be read. {names.listing}", "ambiguous")
    return InputError(f"{question} {names.listing} {_FORMS}", "ambiguous")


def stiffness_alone(names: Names, stiffness: Variable) -> InputError:
    steady = f'For steady problems alone, give {{"K": "{names.reference(stiffness)}", "M": null}}.'
    question = "There is a K but no M or E, so the equation is unknown. Add the mass or capacity matrix."
    return InputError(f"{question} {names.listing} {_FORMS} {steady}", "ambiguous")


def undriven(names: Names, size: int) -> InputError:
    question = "Nothing drives this model: it has no input matrix B, constant term or initial state."
    loads = [v for v in names.unused if size in v.shape and v.shape != (size, size)]
    offer = (
        f' If {loads[0]} is the load, give {{"B": "{names.reference(loads[0])}"}}.' if len(loads) == 1 else ""
    )
    return InputError(
        f'{question} {names.listing} Say in a `spec` where a force or a heat flow acts: "loads": {{"force": '
        f'{{"row": ...}}}}, or {{"node": ..., "dof": ...}} in its place. Or give an `initial_state`.{offer} '
        'For its modes alone, give "loads": {}.',
        "ambiguous",
    )


def column_c(variable: Variable, names: Names) -> Doubt:
    name = names.reference(variable)
    return Doubt(
        f"{variable} is a column, so it is taken as a constant load and not as the output. For y = c' x, "
        f'give the spec {{"C": "{name}"}}. If it is a load, give {{"c": "{name}"}}.'
    )


def _has_diagonal_of_sign(variable: Variable, sign: int) -> bool:
    diagonal = sign * np.real(variable.value.diagonal())
    return bool((diagonal >= 0).all() and (diagonal > 0).mean() > 0.5)
