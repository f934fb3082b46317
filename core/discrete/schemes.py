"""Time schemes, as weights in a step's residual."""

from typing import Any, NamedTuple

from core.specs.problem import Scheme


class Stencil(NamedTuple):
    """r = E (a0 x_k + a1 x_{k-1} + a2 x_{k-2}) - b0 f(x_k, t_k) - b1 f(x_{k-1}, t_{k-1})"""

    a0: float
    a1: float
    a2: float
    b0: float
    b1: float


def stencil(scheme: Scheme, dt: Any, step: int) -> Stencil:
    """Of an even step."""
    if scheme == "steady":
        return Stencil(0.0, 0.0, 0.0, 1.0, 0.0)
    if scheme == "crank_nicolson":
        return Stencil(1.0, -1.0, 0.0, dt / 2, dt / 2)
    if scheme == "bdf2" and step > 1:  # its first step is one of backward Euler
        return bdf2(dt, 1.0)
    return Stencil(1.0, -1.0, 0.0, dt, 0.0)


def bdf2(dt: Any, ratio: Any) -> Stencil:
    """Of a step that is `ratio` times as long as the one before. Arrays give those of many steps."""
    scale = 1 + 2 * ratio
    return Stencil(1.0, -((1 + ratio) ** 2) / scale, ratio**2 / scale, (1 + ratio) * dt / scale, 0.0)
