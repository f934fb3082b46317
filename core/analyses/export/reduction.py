"""Finds a small, stable state-space model that matches a transfer function over a band.

An interpolant grows from the slow end of the band upwards until its estimate vouches for every point. It is
then cut down to the fewest POD modes of its own states whose realisation still matches it. A small model for
which that fails is cut down from its whole self.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core.analyses.export.checks import Band
from core.analyses.export.state_space import Form, StateSpace
from core.analyses.frequency.interpolant import Interpolant
from core.analyses.frequency.small_transfer import SmallTransfer
from core.analyses.frequency.transfer import Transfer
from core.arrays import Array
from core.errors import RomsieveError

_SHARE = 0.25  # of the tolerance, for the interpolant's error and again for the cut's
_REACH = 3  # the next shift is the worst point within this factor of the lowest one that is open
_INSTANT = 1e3  # a pole that is this much faster than the band acts at once, unless the outputs show it
_LEAST_BAND = 10  # the span over the step, for a narrowed band to be worth giving
_SMALL = 1000  # first-order states
_MOSTLY = 0.6  # of a small model: a basis that needs more gives way to all of it
_ORDER_GROWTH = 1.15  # between the orders that are tried; each costs a check at all the points
_AGREED = 0.01  # of its real part: an unstable pole on which both ROMs agree so well is the model's own


def not_exportable(cause: str) -> RomsieveError:
    return RomsieveError("not_exportable", cause)


class Reduction:
    """`band` is narrowed if no ROM within the size limit holds for all of it. `extra` are more points.

    `takes_jumps` tells whether it holds beyond the band too, as far as an input that jumps needs.
    """

    def __init__(self, transfer: Transfer, band: Band, tolerance: float, extra: Array) -> None:
        self.band, self._tolerance = band, tolerance
        self._rom = Interpolant(transfer, band.rate)
        self._rom.add(band.offset)
        self._points = np.append(band.points(), extra)
        self._length = len(transfer.column_scales)
        self._may_be_whole = (len(transfer.pencil.matrices) - 1) * self._length <= _SMALL
        found = self._find()
        if found is None and self._may_be_whole and self._rom.coarse is not self._rom.fine:
            self._rom.complete()
            found = self._find()
        if found is None:
            raise not_exportable(
                "The ROM of this model has no stable state-space form within the tolerance. Run the job with "
                "a looser tolerance, or take the model's frequency response with `problem.frequencies`."
            )
        self._rows, self.model, self.form = found

    def _find(self) -> tuple[Array, StateSpace, Form] | None:
        asked = self.band
        self._cover_the_band()
        self.growth = self._own_growth()
        if self.growth > asked.offset / 2:
            self._points = np.append(self._points, self.band.points(self.growth))
            self._cover_the_band()
        within, self._points = self._points, np.append(self._points, asked.points_beyond())
        self.takes_jumps = self.band == asked and self._interpolate() is None
        if self.takes_jumps and (found := self._smallest()):
            return found
        self._points, self.takes_jumps = within, False
        self._cover_the_band()  # the shifts beyond it have changed the ROM
        return self._smallest()

    def lifted(self, coordinates: Array) -> Array:
        """The (n, k) equilibrated states of (p, k) coordinates of the cut ROM."""
        return np.asarray((coordinates.T @ self._rows @ self._rom.basis.rows).T)

    def _allowed(self, points: Array, values: Array) -> Array:
        shares = _SHARE * self._tolerance * self.band.slack(self._rom.fine, points)[:, None, None]
        return np.asarray(shares * self.band.swings(self._rom.fine, points, values))

    def _interpolate(self) -> float | None:
        """Returns the least |s| that is left open when room runs out."""
        rom, (points, excess), has_grown = self._rom, self._open_points(), True
        most = _MOSTLY * self._length if self._may_be_whole else np.inf
        while len(points) and rom.has_room and rom.basis.size < most:
            reach, size = _REACH * np.abs(points).min() if has_grown else np.inf, rom.basis.size
            rom.add(points[np.where(np.abs(points) <= reach, excess, 0).argmax()])
            (points, excess), has_grown = self._open_points(), rom.basis.size > size
        if len(points) and self._may_be_whole:
            rom.complete()
            return None
        return np.abs(points).min() if len(points) else None

    def _open_points(self) -> tuple[Array, Array]:
        """The points for which the estimate does not vouch, and by what factor."""
        rom = self._rom
        if rom.coarse is rom.fine:  # the whole model
            return np.zeros(0), np.zeros(0)
        shifts = [sample.point for sample in rom.samples]
        points = np.append(self._points, self.band.resonances(rom.fine, np.append(self._points, shifts)))
        estimate = rom.estimate(points)
        estimate.gaps[points.imag > self.band.top] = 0  # there, only what the outputs show matters
        excess = estimate.excess(self._allowed(points, estimate.values))
        is_open = (excess > 1) & ~np.isin(points, shifts)
        return points[is_open], excess[is_open]

    def _cover_the_band(self) -> None:
        if (lowest_open := self._interpolate()) is None:
            return
        step = float(f"{1.5 * np.pi / lowest_open:.2g}")
        if _LEAST_BAND * step > self.band.span:
            raise not_exportable(
                "No ROM of a few hundred states holds for every input of this model over these time scales. "
                "Upload it with fewer inputs or outputs, or run it with a looser tolerance or a longer span."
            )
        self.band = replace(self.band, step=max(step, self.band.step))
        self._points = self._points[np.abs(self._points) < min(self.band.top, lowest_open)]

    def _own_growth(self) -> float:
        """The largest real part of the model's own poles within the band, or 0."""
        fine, coarse = self._rom.fine.poles, self._rom.coarse.poles
        distances = np.abs(fine[:, None] - coarse).min(axis=1, initial=np.inf)
        is_own = (distances < _AGREED * fine.real) & (np.abs(fine) < self.band.top)
        return float(fine.real[is_own].max(initial=0.0))

    def _forms(self) -> Iterator[Form]:
        band = self.band
        for instant, differentiates in ((_INSTANT, False), (_INSTANT**2, False), (_INSTANT, True)):
            if self.growth <= band.offset:
                yield Form(instant * band.top, band.offset, True, differentiates)
            if self.growth:
                yield Form(instant * band.top, 1.1 * self.growth, False, differentiates)

    def _smallest(self) -> tuple[Array, StateSpace, Form] | None:
        fine = self._rom.fine
        self._points = np.append(self._points, self.band.resonances(fine, self._points))
        states = fine.states(self._points)
        snapshots = np.hstack(list((states / np.linalg.norm(states, axis=0).clip(1e-300)).swapaxes(0, 1)))
        modes = np.linalg.svd(np.linalg.qr(np.vstack([snapshots.real.T, snapshots.imag.T]), "r"))[2]
        for form in self._forms():
            if whole := self._checked(fine, form):
                order = 1
                while order < len(modes):
                    if model := self._checked(fine.within(modes[:order]), form):
                        return modes[:order], model, form
                    order = max(order + 1, int(_ORDER_GROWTH * order))
                return np.eye(len(modes)), whole, form
        return None

    def _checked(self, small: SmallTransfer, form: Form) -> StateSpace | None:
        """Its realisation, if that matches the interpolant, at its own resonances too."""
        fine = self._rom.fine
        try:
            model = StateSpace.of(small, form)
            transfer = model.transfer(fine.rate)
            points = np.append(self._points, self.band.resonances(transfer, self._points))
            found = transfer.values(points, states := transfer.states(points))
        except (np.linalg.LinAlgError, ValueError):
            return None
        true = fine.values(points, true_states := fine.states(points))
        allowed = np.maximum(self._allowed(points, true), self._rom.noise(points, true_states))
        if not ((np.abs(found - true) <= allowed).all() and self._matches_the_samples(transfer)):
            return None
        return model.scaled(float(np.abs(states[:, 0]).max(initial=0.0)) or 1.0)

    def _matches_the_samples(self, transfer: SmallTransfer) -> bool:
        """Those are the full model's own values, which share no round-off with the interpolant."""
        points, true, noise, _ = map(np.array, zip(*self._rom.samples, strict=True))
        errors = np.abs(transfer.values(points, transfer.states(points)) - true)
        return bool((errors <= np.maximum(self._allowed(points, true) / _SHARE, noise)).all())
