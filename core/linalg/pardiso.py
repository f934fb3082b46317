"""Intel MKL's PARDISO, where the extra `fast` is installed. In 3-D it is far faster than SuperLU."""

import ctypes
import os
import platform
import sys
import weakref
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse, is_symmetric
from core.linalg import costs, threads
from core.linalg.factorisations import SparseLU, entry_rows

_POSITIVE_DEFINITE, _GENERAL, COMPLEX_SYMMETRIC, COMPLEX_GENERAL = 2, 11, 6, 13  # PARDISO's matrix types
ANALYSE, FACTOR, SOLVE, _RELEASE = 11, 22, 33, -1  # and its phases
_MINIMUM_DEGREE, _NESTED_DISSECTION = 0, 2
_OUT_OF_MEMORY = (-2, -9)
# Positions in its array of settings and results.
_NO_DEFAULTS, _ORDERING, _PIVOT_PERTURBATION, _SCALING, _MATCHING, _PERTURBED = 0, 1, 9, 10, 12, 13
_ENTRIES, _MEGAFLOPS, _REPRODUCIBLE_THREADS, _FROM_ZERO = 17, 18, 33, 34
TRANSPOSED, _PIVOT_PAIRS = 11, 20
_THIN_FACTORS = 100  # entries in a row, as in 2-D; dissecting would then take longer than it saves


@cache
def library() -> Any:
    """MKL, or None if it is absent or ROMSIEVE_PARDISO is 0."""
    if os.environ.get("ROMSIEVE_PARDISO") == "0":
        return None
    try:
        import pypardiso
    except (ImportError, OSError):
        return None
    # Only its search for the library is used: its own solve compares the whole matrix at each call.
    return ctypes.CDLL(pypardiso.ps.libmkl._name)


def is_missing() -> bool:
    """It could be installed on this machine, and has not been turned off."""
    is_supported = sys.platform == "linux" and platform.machine() == "x86_64"
    return is_supported and os.environ.get("ROMSIEVE_PARDISO") != "0" and library() is None


class Handle:
    """One matrix pattern inside PARDISO, which holds memory of its own until it is released."""

    def __init__(self, kind: int, pattern: Sparse, ordering: int) -> None:
        self._pointers, self.settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        self._mkl, self._kind, self._size = library(), kind, pattern.shape[0]
        self._indptr, self._indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        self.values: Array = pattern.data
        chosen = {_NO_DEFAULTS: 1, _ORDERING: ordering, _ENTRIES: -1, _MEGAFLOPS: -1, _FROM_ZERO: 1}
        if kind in (_GENERAL, COMPLEX_GENERAL):
            chosen |= {_PIVOT_PERTURBATION: 13, _SCALING: 1, _MATCHING: 1}
        elif kind == COMPLEX_SYMMETRIC:
            chosen |= {_PIVOT_PERTURBATION: 13, _PIVOT_PAIRS: 1}
        self.settings[list(chosen)] = list(chosen.values())
        self.settings[_REPRODUCIBLE_THREADS] = threads.allowed(np.inf) if threads.allowed(np.inf) > 1 else 0

    def call(self, phase: int, right_sides: Array | None = None, thread_count: int = 1) -> Array | None:
        """The (k, n) solutions for (k, n) right sides; None if PARDISO has failed."""
        given = np.zeros((1, 1)) if right_sides is None else np.ascontiguousarray(right_sides)
        solutions, status, mkl = np.empty_like(given), ctypes.c_int32(0), self._mkl

        def number(value: int) -> Any:
            return ctypes.byref(ctypes.c_int32(value))

        mkl.MKL_Set_Num_Threads_Local(thread_count)
        mkl.pardiso(
            *(self._pointers.ctypes, number(1), number(1), number(self._kind), number(phase)),
            *(number(self._size), self.values.ctypes, self._indptr.ctypes, self._indices.ctypes, None),
            *(number(len(given)), self.settings.ctypes, number(0), given.ctypes, solutions.ctypes),
            ctypes.byref(status),
        )
        if status.value in _OUT_OF_MEMORY:
            raise MemoryError
        return None if status.value else solutions

    def release(self) -> None:
        self.call(_RELEASE)
        self._mkl.MKL_Free_Buffers()


class Pardiso:
    """Cholesky where that works, and else LU. A matrix that needs real pivoting goes to `fallback`.

    Every matrix is analysed anew unless it has the pattern of a positive definite one before, since the
    analysis of any other depends on its values, and a replay must not depend on earlier matrices.
    """

    def __init__(self, matrix: Sparse, fallback: SparseLU, operations: float | None = None) -> None:
        """With a guess of the `operations`, the analysis waits until the factors are needed."""
        self._fallback, self._size = fallback, matrix.shape[0]
        self.ordering = (
            _MINIMUM_DEGREE if fallback.entries < _THIN_FACTORS * self._size else _NESTED_DISSECTION
        )
        self._release: Any = lambda: None
        self._uses_fallback = False
        self._definite: bool | None = None  # until it is analysed
        entries = fallback.entries / 2
        if operations is None:
            self._analyse(matrix, _may_be_definite(matrix))
            entries, megaflops = map(float, self._handle.settings[[_ENTRIES, _MEGAFLOPS]].view(np.uint32))
            operations = 1e6 * megaflops
        self._operations = operations
        self.factor_cost = 600.0 * self._size + 12 * entries + 2.3 * costs.FLOP * self._operations
        self.solve_cost = (
            20 * costs.CALL + 30.0 * self._size + 1.7 * entries * (0.5 if self._definite is False else 1)
        )

    def factor(self, matrix: Sparse) -> None:
        for definite in (True, False)[not _may_be_definite(matrix) :]:
            is_analysed = definite == self._definite and (
                matrix is self._matrix or (definite and self._fits(matrix))
            )
            if not is_analysed:
                self._analyse(matrix, definite)
            self._handle.values = np.ascontiguousarray(matrix.data[self._kept])
            done = self._handle.call(FACTOR, thread_count=threads.allowed(self._operations))
            self._uses_fallback = done is None or (not definite and self._handle.settings[_PERTURBED] > 0)
            if not self._uses_fallback:
                return
        self._fallback.factor(matrix)

    def solve(self, right_side: Array) -> Array:
        if self._uses_fallback:
            return self._fallback.solve(right_side)
        if right_side.ndim > 1 and self.ordering == _MINIMUM_DEGREE:  # thin factors are slower in blocks
            return np.array([self.solve(column) for column in right_side.T]).T
        solutions = self._handle.call(SOLVE, np.atleast_2d(right_side.T))
        assert solutions is not None
        return solutions[0] if right_side.ndim == 1 else solutions.T

    def _fits(self, matrix: Sparse) -> bool:
        old = self._matrix
        return np.array_equal(matrix.indptr, old.indptr) and np.array_equal(matrix.indices, old.indices)

    def _analyse(self, matrix: Sparse, definite: bool) -> None:
        """Of a symmetric matrix PARDISO takes the upper triangle. It needs sorted indices."""
        self._release()
        self._matrix, self._definite = matrix, definite
        rows = entry_rows(matrix)
        kept = np.flatnonzero(matrix.indices >= rows) if definite else np.arange(matrix.nnz)
        counts = np.bincount(rows[kept], minlength=self._size)
        places = sp.csr_array((kept, matrix.indices[kept], np.append(0, counts.cumsum())), shape=matrix.shape)
        places.sort_indices()
        self._kept, places.data = places.data, matrix.data[places.data]
        self._handle = Handle(_POSITIVE_DEFINITE if definite else _GENERAL, places, self.ordering)
        self._release = weakref.finalize(self, self._handle.release)
        self._handle.call(ANALYSE)


def _may_be_definite(matrix: Sparse) -> bool:
    return bool((matrix.diagonal() > 0).all()) and is_symmetric(matrix)
