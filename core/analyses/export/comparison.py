"""The check of a state-space model: against the interpolant, and against the full model's own values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from core.analyses.export.checks import Band, in_parts
from core.analyses.export.state_space import StateSpace
from core.analyses.frequency.interpolant import Interpolant
from core.arrays import Array

# Of |C| |x|: what rotating the states may leave in a pair that the model does not couple, or hardly.
_ROUND_OFFS = (0.0, 1e-12, 1e-10, 1e-8)
_SAMPLES_SHARE = 2  # times `allowed`, since they show the interpolant's error as well


class _Values(NamedTuple):
    """All but the points are (points, outputs, loads)."""

    points: Array
    values: Array
    scales: Array  # of which an error is a share
    noise: Array  # the full model's round-off
    bounds: Array  # |C| |x|


class Comparison:
    """`lengths` are those of the rows of C. An error of `allowed`, as a share of the swing, passes."""

    def __init__(self, rom: Interpolant, band: Band, points: Array, lengths: Array, allowed: float) -> None:
        self._rom, self._band, self._lengths, self.allowed = rom, band, lengths, allowed
        self.points = np.append(points, band.resonances(rom.fine, points))
        self._interpolated = self._interpolated_at(self.points)
        # A shift beyond the points is left from a wider band.
        within = [sample for sample in rom.samples if abs(sample.point) <= np.abs(self.points).max()]
        self._sampled = self._values(*map(np.array, zip(*within, strict=True)))

    def round_off_of(self, model: StateSpace) -> float | None:
        """The least with which it passes; None if its error is more than round-off. Raises LinAlgError."""
        misses = list(self._misses(model))
        return next((share for share in _ROUND_OFFS if self._worst(misses, share) <= self.allowed), None)

    def error(self, model: StateSpace, round_off: float) -> float:
        """The largest, as a share of the swing."""
        try:
            return self._worst(list(self._misses(model)), round_off)
        except (np.linalg.LinAlgError, ValueError):
            return np.inf

    def scales(self, round_off: float) -> Array:
        """(points, outputs, loads): what an error there is a share of."""
        return self._floored(self._interpolated, round_off)

    def _misses(self, model: StateSpace) -> Iterator[tuple[Array, _Values]]:
        at_its_resonances = self._interpolated_at(self._band.resonances(model.transfer, self.points))
        for true, weight in (
            (self._interpolated, 1),
            (at_its_resonances, 1),
            (self._sampled, _SAMPLES_SHARE),
        ):
            found = np.concatenate([model.values(part) for part in in_parts(true.points, model.transfer)])
            yield np.abs(found - true.values) / weight, true

    def _worst(self, misses: list[tuple[Array, _Values]], round_off: float) -> float:
        shares = (np.where(miss == 0, 0.0, miss / self._floored(true, round_off)) for miss, true in misses)
        return max(float(np.nan_to_num(part, nan=np.inf).max(initial=0.0)) for part in shares)

    def _floored(self, true: _Values, round_off: float) -> Array:
        return np.asarray(
            np.maximum(true.scales, np.maximum(true.noise, round_off * true.bounds) / self.allowed)
        )

    def _interpolated_at(self, points: Array) -> _Values:
        fine, parts = self._rom.fine, []
        for part in in_parts(points, fine):
            states = fine.states(part)
            parts.append(
                (fine.values(part, states), self._rom.noise(part, states), np.linalg.norm(states, axis=0))
            )
        return self._values(points, *map(np.concatenate, zip(*parts, strict=True)))

    def _values(self, points: Array, values: Array, noise: Array, sizes: Array) -> _Values:
        scales = self._band.scales(self._rom.fine, points, values)
        return _Values(points, values, scales, noise, self._lengths[:, None] * sizes[:, None])
