"""Other libraries' models as matrices. They are told by what they offer, so that none is imported."""

import os
import warnings
from typing import Any, NamedTuple

from romsieve._errors import InvalidRequestError

_LARGEST_DISCRETE = 2000  # states; the logarithm of a matrix is dense
_ROUND_TRIP = 1e-9  # by which the continuous model's step may differ from the discrete one's
_REPLACED = {"loads": ("B", "D", "inputs"), "probes": ("C", "C_velocity", "D", "outputs")}


class System(NamedTuple):
    matrices: dict[str, Any]  # by role
    spec: dict[str, Any]
    warnings: list[str]

    def spec_under(self, given: dict[str, Any], files: dict[str, str]) -> dict[str, Any]:
        """`files` are by role. The user's fields win, and `loads` and `probes` replace its signals."""
        replaced = {field for places, fields in _REPLACED.items() if given.get(places) for field in fields}
        return self.spec | {role: files[role] for role in self.matrices} | dict.fromkeys(replaced) | given


def is_system(item: Any) -> bool:
    return not isinstance(item, str | os.PathLike)


def system_of(model: Any) -> System:
    """From a state-space model or a transfer function of SciPy, python-control or pyMOR."""
    try:
        matrices = _matrices(model)
    except InvalidRequestError:
        raise
    except Exception as error:  # the libraries have errors of their own
        raise _refusal(model, f"has no state-space matrices ({error}). Convert it, and upload that") from None
    matrices = {role: m for role, m in matrices.items() if m is not None and all(m.shape)}
    if not matrices.keys() & {"A", "K"}:
        raise _refusal(model, "has no states, so there is nothing to reduce")
    spec: dict[str, Any] = {"name": type(model).__name__, "symmetric": [], "continuous": True}
    for field, labels in (("inputs", "input_labels"), ("outputs", "output_labels")):
        if names := getattr(model, labels, None):
            spec[field] = list(names)
    step = getattr(model, "dt", None) or getattr(model, "sampling_time", None)
    if not step:
        return System(matrices, spec, [])
    warning = (
        f"This discrete-time model was converted to a continuous one. The two agree at every multiple of "
        f"{step:g}, for inputs that are held in between."
    )
    return System(_continuous(model, matrices, step), spec, [warning])


def _matrices(model: Any) -> dict[str, Any]:
    if hasattr(model, "to_matrices"):
        return _pymor_matrices(model)
    state_space = model.to_ss() if hasattr(model, "to_ss") and not hasattr(model, "A") else model
    matrices = {role: getattr(state_space, role, None) for role in "ABCD"}
    if not all(hasattr(matrix, "shape") for matrix in matrices.values()):
        raise _refusal(
            model,
            "is no file and no linear state-space model. Linearise or convert it, or give matrices by "
            "their roles, as in upload(A=A, B=B, C=C)",
        )
    return matrices | {"E": getattr(state_space, "E", None)}


def _pymor_matrices(model: Any) -> dict[str, Any]:
    if model.parameters:
        raise _refusal(model, "has parameters. Upload its matrices, and give their coefficients in `spec`")
    if hasattr(model, "Cp"):
        roles = ("M", "damping", "K", "B", "C", "C_velocity", "D")
        return dict(zip(roles, model.to_matrices(), strict=True))
    matrices = dict(zip("ABCDE", getattr(model, "to_abcde_matrices", model.to_matrices)(), strict=True))
    if (start := getattr(model, "initial_data", None)) is not None:
        matrices["initial_state"] = start.as_range_array().to_numpy()
    return matrices


def _continuous(model: Any, matrices: dict[str, Any], step: Any) -> dict[str, Any]:
    """Undoes a zero-order hold: [A B; 0 I] is the exponential of step * [A B; 0 0] of the result."""
    import numpy as np
    import scipy.linalg
    import scipy.sparse as sp

    if step is True:
        raise _refusal(model, "is discrete in time, with no sample time. Set its dt")
    cure = "Upload the continuous model from which it was made"
    if "A" not in matrices or (n := matrices["A"].shape[0]) > _LARGEST_DISCRETE:
        raise _refusal(model, f"is discrete, and of second order or over {_LARGEST_DISCRETE} states. {cure}")
    dense = {role: m.toarray() if sp.issparse(m) else np.asarray(m) for role, m in matrices.items()}
    if any(matrix.imag.any() for matrix in dense.values()):
        raise _refusal(model, "has complex entries. Upload the equivalent real model of twice the size")
    top = np.hstack([dense[role] for role in "AB" if role in dense])
    held = np.eye(top.shape[1])
    try:
        with warnings.catch_warnings(action="ignore"):
            held[:n] = np.linalg.solve(dense.pop("E"), top) if "E" in dense else top
            balanced, (scales, _) = scipy.linalg.matrix_balance(held, permute=False, separate=True)
            rates = scipy.linalg.logm(balanced).real
            error = float(np.linalg.norm(scipy.linalg.expm(rates) - balanced) / np.linalg.norm(balanced))
    except ValueError:
        error = np.inf
    if not error < _ROUND_TRIP:
        cause = "is discrete, and has no continuous form: a pole is zero or negative, or E is singular"
        raise _refusal(model, f"{cause}. {cure}")
    rates = (scales[:, None] * rates / scales)[:n] / step
    return dense | {"A": rates[:, :n]} | ({"B": rates[:, n:]} if "B" in dense else {})


def _refusal(model: Any, rest: str) -> InvalidRequestError:
    return InvalidRequestError(f"This {type(model).__name__} {rest}.")
