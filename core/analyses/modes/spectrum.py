"""From a pencil's poles to its modes.

A symmetric structure with the damping alpha M + beta K, or none, has the modes of K and M, each with a
damping ratio of its own. Any other model has a mode for each real pole, and one for each complex pair.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from core.analyses.modes.poles import Poles, PoleSearch
from core.arrays import Array, is_symmetric, magnitudes, row_norms
from core.bases.pencil import Pencil

_PROPORTIONAL = 1e-12  # of each row of the damping: what alpha M + beta K may leave of it
_REAL = 1e-7  # of |s|: round-off splits a double real pole into a pair with less of an imaginary part
# A mode's forces K x, as a share of their terms |K| |x|:
_CANCELLED = 1e-14  # below this they are round-off, and nothing holds the mode
_EXPORTED = 1e-9  # below this, a negative stiffness comes from the last digits of an export
_WRITTEN = 1e-13  # above this, no export of 14 digits or more explains it, so the model may be unstable
_INDEPENDENT = 1e-3  # the sine of the angle between two shapes that are not the same motion


class Spectrum(NamedTuple):
    """Modes, from the slowest."""

    poles: Array  # of a pair the upper one, and of an overdamped mode the slower
    rates: Array  # the undamped angular frequencies
    damping_ratios: Array
    shapes: Array  # (modes, n)
    force_shares: Array  # the less, the more round-off the mode has


class ModeSearch:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, (mass, *_, stiffness) = pencil, pencil.matrices
        is_definite = is_symmetric(mass) and is_symmetric(stiffness) and pencil.has_plausible_mass()
        self._rayleigh = _rayleigh_coefficients(pencil) if is_definite and pencil.is_paired else None
        self._is_definite = is_definite and (self._rayleigh is not None or not pencil.is_paired)
        self._searched = Pencil((mass, stiffness), pencil.loads) if self._is_definite else pencil
        self.poles = PoleSearch(self._searched, self._is_definite)
        self.hidden_growth = 0.0  # the fastest of the modes that are given as free, if that is in doubt

    def slowest(self, count: int) -> Generator[int, None, Spectrum]:
        """Fewer, if the model has no more."""
        try:
            poles = yield from self.poles.slowest(count if self._is_definite else 2 * count)
        except np.linalg.LinAlgError:
            if not self._is_definite:
                raise
            # The mass is indefinite, though its entries did not show that.
            self._is_definite, self._rayleigh, self._searched = False, None, self._pencil
            self.poles = PoleSearch(self._pencil, False)
            poles = yield from self.poles.slowest(2 * count)
        values, shapes, shares = self._with_exact_zeros(_one_of_each_pair(poles))
        values, shapes, shares = values[:count].astype(complex), shapes[:count], shares[:count]
        rates, decays = np.abs(values), -values.real
        if self._rayleigh is not None:  # the values are the squared poles of the undamped structure
            squares, rates = -values.real, np.sqrt(rates)
            halves = (self._rayleigh[0] + self._rayleigh[1] * squares) / 2
            roots = np.sqrt(halves**2 - squares + 0j)
            is_overdamped = (roots.imag == 0) & (halves > 0)  # then the usual formula would cancel
            values = np.where(is_overdamped, -squares / (halves + roots), roots - halves) * (rates > 0)
            decays = np.where(squares > 0, halves, -rates)
        ratios = np.divide(decays, rates, out=np.zeros(len(rates)), where=rates > 0)
        peaks = shapes[np.arange(len(shapes)), np.abs(shapes).argmax(axis=1)]
        return Spectrum(values + 0.0, rates, ratios + 0.0, shapes / peaks[:, None], shares)

    def _with_exact_zeros(self, poles: Poles) -> tuple[Array, Array, Array]:
        """With each mode's share of force. A rigid motion has two poles, and counts once."""
        (values, shapes), (*higher, stiffness) = poles, self._searched.matrices
        weights = 1 / np.sqrt(magnitudes(stiffness).sum(axis=1) + np.finfo(float).tiny ** 0.5)
        forces = sum(values**power * (matrix @ shapes.T) for power, matrix in enumerate(higher[::-1], 1))
        terms = magnitudes(stiffness) @ np.abs(shapes.T)
        sizes, whole = (row_norms(np.abs(part).T * weights) for part in (forces, terms))
        shares = np.divide(sizes, whole, out=np.zeros(len(values)), where=whole > 0)
        is_negative = (values.real > np.abs(values.imag)) & (shares < _EXPORTED)
        negative = shares[is_negative].max(initial=0.0)
        growth = float(values.real[is_negative & (shares > _WRITTEN)].max(initial=0.0))
        self.hidden_growth = growth if self._rayleigh is None else growth**0.5
        is_free = shares <= max(_CANCELLED, min(10 * negative, _EXPORTED))
        free = shapes[is_free] if self._is_definite else _distinct(shapes[is_free])
        zeros = np.zeros(len(free))
        held = values[~is_free], shapes[~is_free], shares[~is_free]
        return np.append(zeros, held[0]), np.vstack([free, held[1]]), np.append(zeros + 1, held[2])


def _rayleigh_coefficients(pencil: Pencil) -> Array | None:
    """alpha and beta, if the damping is alpha M + beta K."""
    probes = np.random.default_rng(0).standard_normal((pencil.matrices[0].shape[0], 2))
    sizes = (magnitudes(pencil.matrices[1]) @ np.abs(probes)).ravel()
    if not sizes.any():
        return np.zeros(2)
    weights = 1 / np.where(sizes > 0, sizes, sizes[sizes > 0].min())
    mass, damping, stiffness = ((matrix @ probes).ravel() * weights for matrix in pencil.matrices)
    units = np.array([np.abs(mass).max() or 1.0, np.abs(stiffness).max() or 1.0])
    both = np.column_stack([mass, stiffness]) / units
    fitted = np.linalg.lstsq(both, damping)[0]
    fitted[np.abs(fitted) < _PROPORTIONAL / 10] = 0
    return fitted / units if np.abs(both @ fitted - damping).max() <= _PROPORTIONAL else None


def _one_of_each_pair(poles: Poles) -> Poles:
    values, shapes = poles
    is_real = np.abs(values.imag) <= _REAL * np.abs(values)
    parts = np.where(values.imag[:, None] < 0, shapes.imag, shapes.real)
    is_kept = is_real | (values.imag > 0)
    shapes = parts if is_real.all() else np.where(is_real[:, None], parts, shapes)
    return Poles(np.where(is_real, values.real, values)[is_kept], shapes[is_kept])


def _distinct(shapes: Array) -> Array:
    """Real rows that span the same motions."""
    if not len(shapes):
        return shapes.real
    shapes = shapes / row_norms(np.abs(shapes))[:, None]
    return np.asarray(scipy.linalg.orth(np.vstack([shapes.real, shapes.imag]).T, _INDEPENDENT).T)
