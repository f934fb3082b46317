"""What `"tolerance": {"output": e}` allows."""

from collections.abc import Sequence

import numpy as np

from core.arrays import Array
from core.specs.simulation import ToleranceSpec

_MOST_HEADROOM = 1e6  # keeps the residual that "would have been allowed" finite where the estimate is zero


class OutputTolerance:
    def __init__(self, spec: ToleranceSpec, outputs: Sequence[str]) -> None:
        assert spec.output is not None
        self.share, absolute = spec.output, spec.absolute or 0.0
        by_name = absolute if isinstance(absolute, dict) else dict.fromkeys(outputs, absolute)
        self.absolute = np.array([by_name.get(name, 0.0) for name in outputs])

    @property
    def identity(self) -> list[float]:
        return [self.share, *self.absolute.tolist()]

    def allowed(self, swings: Array, round_off: Array) -> Array:
        """Each output's largest error."""
        allowed: Array = np.maximum(np.maximum(self.share * swings, self.absolute), round_off)
        return allowed


def usage(errors: Array, allowed: Array) -> Array:
    """For (steps, outputs) errors: each step's largest share of what is allowed. Up to 1 passes."""
    with np.errstate(all="ignore"):
        shares: Array = np.where(errors == 0, 0.0, errors / allowed).max(axis=-1)
    return np.nan_to_num(shares, nan=np.inf, posinf=np.inf)


def allowed_residuals(residuals: Array, used: Array) -> Array:
    """The residuals that would have brought the estimated errors up to the tolerance."""
    allowed: Array = residuals / np.clip(used, 1 / _MOST_HEADROOM, 1.0)
    return allowed
