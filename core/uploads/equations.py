"""An upload's equations, with one row for each row of its matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.models.form import Affine, Term, combine


@dataclass(frozen=True)
class Equations:
    """mass x' = A x + B u + c + terms; or, of second order, mass x'' + damping x' on the left, and A = -K."""

    size: int
    second_order: bool
    mass: Affine
    damping: Affine
    A: Affine
    B: Affine
    c: Affine
    terms: tuple[Term, ...]
    initial_state: Array  # of second order: [x; x']
    parameters: Mapping[str, float]
    # Once rows are eliminated: a mask of those with a constant value, and `FormModel.prescribed`.
    held: Array = field(default_factory=lambda: np.zeros(0, bool))
    prescribed: Sparse | None = None

    def at_defaults(self, parts: Affine) -> Sparse:
        return combine(parts, self.parameters, parts[0].matrix.shape if parts else (self.size, self.size))

    def magnitudes(self, parts: Affine) -> Sparse:
        """The sum of the parts' absolute values, whatever the parameters are."""
        total = sp.csr_array(parts[0].matrix.shape if parts else (self.size, self.size))
        for part in parts:
            total += abs(part.matrix) * (1 if part.coefficient.names else abs(part.coefficient.scalar({})))
        return total
