"""Modes of a linear model that grow by themselves.

Next to nothing of the loads may reach such a mode, so all the levels of a ROM can lack it, while in the full
model it comes to outweigh all else. Sums of the matrices' entries rule it out for most models. For the
others, a few solves look for it.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from core.arrays import Array, Sparse, magnitudes, with_entries
from core.bases.pencil import Pencil
from core.linalg.orthogonal import GrowingBasis
from core.spaces.projector import Projector

_DIGITS = 1e-8  # exported matrices have at least so many: a smaller sum of entries is one that cancels
_SLOWEST = 0.01  # factors of e over the span; later jobs use the same ROM for spans many times as long
_FASTEST = 1e6  # likewise: beyond it lie the infinite rates of algebraic equations, whose sign is round-off
_SOLVES = 8  # a mode that grows by e^10 in the span stands out after about five
_SETTLED = 0.1  # of its rate of growth: how far the last solve may move a mode that is real
_DEPENDENT = 1e-8  # a solve that adds less than this share of itself has found all that there is


def fed_rows(matrix: Sparse, least: Array | float = 0.0, with_neighbours: bool = False) -> Array:
    """(n,) mask: where a uniform rise adds more than `least` to the rate `-matrix x`, or to its transpose's.

    It is empty unless both have such rows. Where unknowns only feed each other, nothing can then grow.
    `with_neighbours`, a row and its neighbours must also gain as a whole: beside a support, single rows of
    a sound stiffness have sums of both signs.
    """
    ones, sizes, fed = np.ones(matrix.shape[0]), None, []
    for turned in (False, True):
        gains = -(ones @ matrix if turned else matrix @ ones) - least
        if (gains > 0).any():
            sizes = magnitudes(matrix) if sizes is None else sizes
            gains -= _DIGITS * (ones @ sizes if turned else sizes @ ones)
            if with_neighbours:
                gains = np.minimum(gains, with_entries(matrix, np.ones(matrix.nnz)) @ gains)
        if not (gains > 0).any():
            return np.zeros(len(ones), bool)
        fed.append(gains > 0)
    return np.asarray(fed[0] | fed[1])


def growing_modes(
    pencil: Pencil, projector: Projector, solve: Callable[[Array], Array], span: float
) -> tuple[Array, float]:
    """(k, n), in the units of the pencil's `projector`, and the fastest one's rate.

    `solve` applies the inverse of a long step's matrix to rows.
    """
    mass, *others = pencil.matrices
    masses = np.abs(mass.diagonal())
    fed = np.zeros(len(masses), bool)
    for power, matrix in enumerate(others, 1):
        fed |= fed_rows(matrix, masses * (_SLOWEST / span) ** power, pencil.is_paired)
    basis = GrowingBasis.of(np.zeros((0, len(fed))))
    if not fed.any():
        return basis.rows, 0.0
    load = (fed * np.random.default_rng(0).random(len(fed)))[None]
    for size in range(_SOLVES):
        basis.extend(solve(load), _DEPENDENT)
        if basis.size == size:
            break
        load = projector.times(0, basis.rows[-1:])
    squares = projector.bordered(np.zeros((len(pencil.matrices), 0, 0)), basis.rows)
    rates, shapes = _modes(squares, span)
    growing = (rates.real > _SLOWEST) & (np.abs(rates) < _FASTEST)
    # Projecting can make growth up, unless the model is symmetric and has a sound mass.
    if basis.size == _SOLVES and not (all(projector.symmetric) and pencil.has_plausible_mass()):
        earlier, _ = _modes(squares[:, :-1, :-1], span)
        growing &= np.fmin.reduce(np.abs(rates[:, None] - earlier), axis=1) < _SETTLED * rates.real
    # The two modes of an oscillation give its real and its imaginary part.
    modes = np.where(rates.imag < 0, shapes.imag, shapes.real).T[growing] @ basis.rows
    return modes, float(rates.real[growing].max(initial=0.0) / span)


def _modes(squares: Array, span: float) -> tuple[Array, Array]:
    """The (k,) rates of a projected pencil, times the span, and their (p, k) shapes."""
    mass, *others = (square * span**power for power, square in enumerate(squares))
    size, order = len(mass), len(others)
    E, A = np.eye(order * size), np.eye(order * size, k=size)
    unit = np.abs(mass).max(initial=0.0) or 1.0
    E[-size:, -size:], A[-size:] = mass / unit, -np.hstack(others[::-1]) / unit
    rates, shapes = scipy.linalg.eig(A, E)
    return rates, shapes[:size]
