"""Whether a reduced linear recurrence grows by itself."""

import numpy as np
from scipy.linalg import lapack

from core.arrays import Array


def amplifies(last: Array, before: Array | None, steps: int) -> bool:
    """True if y_k = last y_{k-1} + before y_{k-2} grows exponentially within about `steps` steps.

    The propagator is squared until it spans the run, which is cheaper than its eigenvalues. An
    integrator's linear growth only doubles the norm at each squaring, and does not count.
    """
    power = last
    if before is not None:
        power = np.block([[last, before], [np.eye(len(last)), np.zeros_like(last)]])
    if steps == 1:
        return False
    size = growth = float(np.linalg.norm(power))
    for _ in range((steps - 1).bit_length() + 1):
        if size < 1 or not size < 1e100:
            break
        power = power @ power
        squared = float(np.linalg.norm(power))
        size, growth = squared, squared / size
    return not (size < 1 or (size < 1e100 and growth <= 2.5))


def is_dissipative(E: Array, A: Array, paired: bool = False) -> bool:
    """True if y^T E y can only shrink, under any of our schemes. It is the cheaper test, where it holds."""
    if paired:  # then the energy of a second-order model
        return all(map(_is_positive, (E[1::2, 1::2], -A[1::2, ::2], -A[1::2, 1::2])))
    if np.abs(E - E.T).max(initial=0.0) > 1e-12 * np.abs(E).max(initial=0.0):
        return False
    return not len(E) or not (lapack.dpotrf(E)[1] or lapack.dpotrf(-A - A.T)[1])


def _is_positive(matrix: Array) -> bool:
    """Symmetric and positive semidefinite, to round-off."""
    noise = 1e-12 * np.abs(matrix).max(initial=0.0)
    is_symmetric = np.abs(matrix - matrix.T).max(initial=0.0) <= noise
    return bool(is_symmetric and np.linalg.eigvalsh(matrix).min(initial=0.0) >= -noise)
