"""Finds a small, stable state-space model that matches a transfer function over a band.

An interpolant grows from the slow end of the band upwards until its estimate vouches for every point. A small
model for which that fails stands in for it whole. Its realisation is then cut down by balanced truncation, to
the fewest states that still match it.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core.analyses.export.balancing import Balancing
from core.analyses.export.checks import Band
from core.analyses.export.comparison import Comparison
from core.analyses.export.state_space import Form, StateSpace
from core.analyses.frequency.interpolant import Interpolant
from core.analyses.frequency.transfer import Transfer
from core.arrays import Array
from core.errors import RomsieveError
from core.linalg.factorisations import SingularMatrixError

# Of the tolerance. The rest is for what lies between an error in frequency and one in time.
_INTERPOLANT_SHARE, _CUT_SHARE = 0.25, 0.5
_STATE_ERROR = 5e-3  # of the state that a basis gives: too little to see in a picture
_REACH = 3  # the next shift is the worst point within this factor of the lowest one that is open
_INSTANT = 1e3  # a pole that is this much faster than the band acts at once, unless the outputs show it
_LAGS = (1e3, 1e5, 1e7)  # times the top of the band; the slowest that passes adds least to D
_BEYOND_ALL_POLES = (1e10, 1e11)  # likewise
_LEAST_BAND = 10  # the span over the step, for a narrowed band to be worth giving
_SMALL = 1000  # first-order states
_MOSTLY = 0.6  # of a small model: a basis that needs more gives way to all of it
_AGREED = 0.01  # of its real part: an unstable pole on which both ROMs agree so well is the model's own
FEWER_PORTS = "Upload the model with fewer inputs or outputs."


def is_small(transfer: Transfer) -> bool:
    """Its whole self can stand in for an interpolant."""
    return (len(transfer.pencil.matrices) - 1) * len(transfer.column_scales) <= _SMALL


def not_exportable(cause: str) -> RomsieveError:
    return RomsieveError("not_exportable", cause)


class Reduction:
    """`band` is narrowed if no ROM within the size limit holds for all of it. `extra` are more points.

    `takes_jumps` tells whether it holds beyond the band too, as far as an input that jumps needs.
    """

    def __init__(
        self, transfer: Transfer, band: Band, tolerance: float, extra: Array, is_whole: bool = False
    ) -> None:
        self.band, self._tolerance, self._transfer = band, tolerance, transfer
        self._rom = Interpolant(transfer, band.rate)
        self._rom.add(band.offset)
        self._points = np.append(band.points(), extra)
        self._length = len(transfer.column_scales)
        self._may_be_whole = is_small(transfer)
        if is_whole:
            self._rom.complete()
        found = self._find()
        if found is None and self._may_be_whole and self._rom.coarse is not self._rom.fine:
            self._rom.complete()
            found = self._find()
        if found is None:
            raise not_exportable(
                "The ROM of this model has no stable state-space form within the tolerance. Run the job with "
                "another step or span, or take the model's frequency response with `problem.frequencies`."
            )
        self.whole, self._round_off = found

    def _find(self) -> tuple[StateSpace, float] | None:
        asked = self.band
        self._cover_the_band()
        self.growth = self._own_growth()
        if self.growth > asked.offset / 2:
            self._points = np.append(self._points, self.band.points(self.growth))
            self._cover_the_band()
        within, self._points = self._points, np.append(self._points, asked.points_beyond())
        self.takes_jumps = self.band == asked and self._interpolate() is None
        # Even if it is not vouched for beyond the band, what the interpolant has there is worth keeping.
        if self.band == asked and (self.takes_jumps or self._holds(within)) and (found := self._realised()):
            return found
        self._points, self.takes_jumps = within, False
        self._cover_the_band()  # the shifts beyond it have changed the ROM
        return self._realised()

    def _holds(self, points: Array) -> bool:
        """Whether the estimate vouches for all up to the highest of these."""
        return bool(self._open_points()[0].imag.min(initial=np.inf) > points.imag.max())

    def lifted(self, coordinates: Array) -> Array:
        """The (n, k) equilibrated states of (p, k) coordinates of the interpolant."""
        return np.asarray((coordinates.T @ self._rom.basis.rows).T)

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
        excess = estimate.excess(
            _INTERPOLANT_SHARE * self._tolerance * self.band.scales(rom.fine, points, estimate.values)
        )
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
        """From the plainest."""
        band = self.band
        plain = []
        for fastest in (_INSTANT * band.top, _INSTANT**2 * band.top):
            if self.growth <= band.offset:
                plain.append(Form(fastest, band.offset, True))
            if self.growth:
                plain.append(Form(fastest, 1.1 * self.growth, False))
        yield from plain
        if not self._differentiates():  # projection has made it seem so, or a pole that is faster still
            yield from (replace(form, lag=lag * band.top) for lag in _LAGS for form in plain)
        yield from (replace(form, differentiates=True) for form in plain)

    def _differentiates(self) -> bool:
        """Whether the full model's response grows without end as s does."""
        try:
            lower, higher = (self._transfer.sample(factor * self.band.top)[0] for factor in _BEYOND_ALL_POLES)
        except SingularMatrixError:
            return True
        return bool((np.abs(higher.values) > 3 * np.abs(lower.values) + higher.noise).any())

    def _realised(self) -> tuple[StateSpace, float] | None:
        """The interpolant in the first form that passes the check, and the round-off that it needs."""
        allowed = _CUT_SHARE * self._tolerance
        lengths = np.sqrt(self._transfer.observer(self.band.rate).power(2).sum(axis=1))
        self._check = Comparison(self._rom, self.band, self._points, lengths, allowed)
        for form in self._forms():
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                model = StateSpace.of(self._rom.fine, form)
                if (round_off := self._check.round_off_of(model)) is not None:
                    return model, round_off
        return None

    def error(self, model: StateSpace) -> float:
        """The largest that the check finds, as a share of the swing."""
        return self._check.error(model, self._round_off)

    def cut(self, order: int | None, with_basis: bool) -> StateSpace:
        """To so many states; or else to the fewest that pass the check, and that a basis needs."""
        whole = self.whole
        balancing = Balancing(whole, self._check.points, self._check.scales(self._round_off))
        least, most = whole.added_states + 1, whole.added_states + balancing.largest

        def passes(model: StateSpace) -> bool:
            return self.error(model) <= self._check.allowed

        def gives_states(model: StateSpace) -> bool:
            return balancing.with_fitted_lift(model)[1] <= _STATE_ERROR and passes(model)

        if order is None:
            model = balancing.smallest(passes)
            if with_basis and model is not whole and not gives_states(model):
                model = balancing.smallest(gives_states, above=len(model.A))
        elif order == whole.added_states + len(whole.A):
            model = whole
        elif least <= order <= most:
            model = balancing.cut(order - whole.added_states)
        else:
            orders = f"from {least} to {most} states" if least <= most else "no order to choose"
            raise not_exportable(
                f"This job's ROM can have {orders}, not {order}. Ask for another, or for none."
            )
        return balancing.with_fitted_lift(model)[0] if with_basis and model is not whole else model
