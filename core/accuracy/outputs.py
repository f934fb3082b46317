"""An output's swing, which its errors are measured against, and the round-off that it is never held below.

The swing is max_k |y_k - y_0|, where y_0 is the output at the initial state with no input.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from core.arrays import EPSILON, Array, Sparse
from core.discrete.problem import Problem
from core.linalg.factorisations import row_maxima
from core.models.second_order import is_second_order
from core.models.system import FormSystem

# An output is only round-off if it swings by less than these shares of its terms' motion and of their size.
_OF_MOTION, _OF_SIZE = 1e-9, 1e-11
_LEAST_ERROR = 1e-13  # of its terms' size: no output is asked to be more exact
_STRONG_DIAGONAL = 0.05  # of its row: such an unknown is set by its neighbours, and shares their round-off


class OutputTerms:
    """How large the terms are that make up each output: the unknowns that it reads, and their neighbours.

    A probe on a line of symmetry reads an unknown that is itself round-off, so the neighbours must count.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def local(self, sizes: Array) -> Array:
        """(outputs,) or (outputs, k), from the unknowns' absolute sizes, (n,) or (n, k)."""
        terms: Array = self.reach @ sizes
        return terms

    @cached_property
    def gains(self) -> Array:
        """(outputs,): what each would be, were all unknowns 1 and nothing cancelled."""
        return self.local(np.ones(self._problem.model.size))

    @cached_property
    def reach(self) -> Sparse:
        """|C| N, with N_ij = min(1, |K_ij / K_ii|) for the step matrix K. Zero for a plug-in."""
        problem = self._problem
        system, size = problem.system, problem.model.size
        if not isinstance(system, FormSystem):
            return sp.csr_array((len(problem.model.output_names), size))
        read = np.flatnonzero(np.bincount(system.C.indices))
        if is_second_order(problem.model):  # the stiffness tells the neighbours of positions and velocities
            rows = system.A[size // 2 + read % (size // 2)][:, : size // 2].tocoo()
            columns = rows.col + np.where(read[rows.row] >= size // 2, size // 2, 0)
            rows = sp.csr_array((rows.data, (rows.row, columns)), shape=(len(read), size))
        elif system.linear:  # which spares a copy of the whole matrix
            step = problem.grid.usual_stencil
            rows = step.a0 * system.mass[read] - step.b0 * system.A[read]
        else:
            rows = problem.sizing_matrix[read]
        own = sp.csr_array((np.ones(len(read)), read, np.arange(len(read) + 1)), shape=rows.shape)
        diagonal = abs(rows.multiply(own)) @ np.ones(size)
        is_strong = diagonal > _STRONG_DIAGONAL * row_maxima(rows)
        weights = sp.diags_array(is_strong / np.where(is_strong, diagonal, 1.0)) @ abs(rows)
        return sp.csr_array(abs(system.C[:, read]) @ weights.minimum(1.0).maximum(own))

    def round_off(self, swings: Array, motion: Array, outputs: Array) -> Array:
        """For a run in which the unknowns have moved by the (n,) `motion` from the initial state."""
        sizes = motion + np.abs(self._problem.system.initial_state)
        terms = np.maximum(self.local(sizes), outputs)
        return round_off(swings, self.local(motion), terms, self.gains * sizes.max())

    def round_off_in(self, swings: Array, coordinates: Array, rows: Array) -> Array:
        """For a run with these (steps, p) coordinates in the (p, n) basis. A few states show its motion."""
        states, problem = coordinates[:: 1 + len(coordinates) // 4] @ rows, self._problem
        motion = np.abs(states - problem.system.initial_state).max(axis=0)
        return self.round_off(swings, motion, np.abs(problem.resting_outputs) + swings)


def round_off(swings: Array, motion: Array, size: Array, whole: Array | float = 0.0) -> Array:
    """The error that round-off excuses in each output. It is its swing or more, if that is all round-off.

    `motion` and `size` are those of its terms, and `whole` is its value for the state's largest entry.
    """
    noise = _OF_MOTION * motion + _OF_SIZE * size + EPSILON * whole
    return np.where(swings <= noise, noise, _LEAST_ERROR * size + EPSILON * whole)


def shares(errors: Array, swings: Array, excused: Array) -> Array:
    """Each error over its output's swing. An output that is only round-off has no error within that."""
    is_noise = swings <= excused
    return np.where(is_noise & (errors <= excused), 0.0, errors / np.maximum(swings, excused + 1e-300))
