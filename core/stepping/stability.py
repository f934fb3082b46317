"""Whether a reduced linear recurrence grows by itself."""

import numpy as np
from scipy.linalg import lapack

from core.arrays import Array, is_semidefinite
from core.linalg.paired import VELOCITIES, positions

_NOISE = 1e-10  # what projecting leaves in the entries of smooth vectors, beside their own size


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
        mass, forces = E[VELOCITIES], -A[VELOCITIES]
        parts = mass[:, VELOCITIES], forces[:, positions(paired)], forces[:, VELOCITIES]
        return all(is_semidefinite(part, _NOISE) for part in parts)
    return not len(E) or (is_semidefinite(E, _NOISE) and not lapack.dpotrf(-A - A.T)[1])
