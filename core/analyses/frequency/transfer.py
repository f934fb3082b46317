"""A linear model's transfer function, H(s) = C(s) K(s)^-1 B + D."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse, row_norms
from core.bases.pencil import Pencil
from core.linalg.complex_lu import ComplexLU
from core.models.second_order import coefficients
from core.models.system import FormSystem

_ROUND_OFF = 1e-13  # of |C| |x|: what is left where an output's terms cancel
_NOISE_MARGIN = 10  # over the change that a step of refinement made


class Sample(NamedTuple):
    """The full model at one s."""

    point: complex
    values: Array  # (outputs, loads)
    noise: Array  # (outputs, loads): what round-off may have added to them
    sizes: Array  # (loads,): the norms of the states


@dataclass(frozen=True)
class Transfer:
    """K(s) = s E - A and C(s) = C; or of second order, K(s) = s^2 M + s damping + K and C(s) = s C_v + C.

    Rows and columns are equilibrated: the model's state is `column_scales` times that of K(s).
    """

    pencil: Pencil
    observers: tuple[Sparse, ...]  # the coefficients of C(s), by falling power
    feedthrough: Array  # (outputs, loads)
    column_scales: Array

    @classmethod
    def of(cls, system: FormSystem, is_paired: bool, loads: Array, rate: float) -> "Transfer":
        """`loads` are the rows of a (k, size) array, the inputs' first. `rate` is a typical |s|."""
        half = len(system.initial_state) // 2
        matrices = coefficients(system.mass, sp.csr_array(-system.A), is_paired)
        pencil = Pencil(matrices, loads[:, half:] if is_paired else loads)
        observers = [system.C[:, half:], system.C[:, :half]] if is_paired else [system.C]
        rows, columns = pencil.scales(1 / rate)
        feedthrough = np.pad(system.feedthrough, ((0, 0), (0, len(loads) - system.feedthrough.shape[1])))
        scaled = tuple(sp.csr_array(observer @ sp.diags_array(columns)) for observer in observers)
        return cls(pencil.scaled(rows, columns), scaled, feedthrough, columns)

    @cached_property
    def solver(self) -> ComplexLU:
        return ComplexLU(self.pencil.matrices)

    @property
    def sample_cost(self) -> float:
        return self.solver.factor_cost + 2 * len(self.pencil.loads) * self.solver.solve_cost

    def observer(self, point: complex) -> Sparse:
        return point * self.observers[0] + self.observers[1] if self.pencil.is_paired else self.observers[0]

    def sample(self, point: complex) -> tuple[Sample, Array]:
        """With its (loads, n) states. It leaves K(point) factorised, or raises SingularMatrixError."""
        states, corrections = self.solver.solve_at(point, self.pencil.loads)
        observer = self.observer(point)
        lengths = np.sqrt(abs(observer).power(2).sum(axis=1))
        sizes = row_norms(np.abs(states))
        noise = _ROUND_OFF * np.outer(lengths, sizes)
        noise += _NOISE_MARGIN * np.abs(observer @ corrections.T)
        return Sample(point, observer @ states.T + self.feedthrough, noise, sizes), states
