"""Where an exported ROM is held to the full model's transfer function, and how closely.

Over a run of length T, an error in time is set by the error in H(s) just right of the imaginary axis, at a
distance below 1 / T. The points lie on that line up to the highest frequency that the time step resolves, on
each sharp resonance, and on the arc that closes the half disc. An input that jumps also rings the modes
beyond that frequency, so the line goes on for two decades, with the slack that a jump's spectrum leaves.
"""

import math
from dataclasses import dataclass

import numpy as np

from core.analyses.frequency.small_transfer import SmallTransfer
from core.arrays import Array

_OFFSET = 0.25  # of the line from the axis, over T
# The points are 8 % apart, which resolves any resonance that is not sharp.
_POINTS_IN_A_DECADE, _RADII_IN_A_DECADE, _ARC_POINTS = 30, 6, 4
_BEYOND = 100  # times the top of the band
_RINGING = 30  # so many modes beyond the band may share the tolerance
_SHARP = 0.1  # the damping ratio below which a resonance could lie between two points
_UNREACHED = 1e-3  # of its swing over a few spans: an output that has moved less has not been reached
_DELAYS = np.array([2, 4, 8, 16])  # |s| T, at which a response that is delayed by more than T shows as such
_VALUES_AT_ONCE = 2**21  # 32 MB of complex states


def in_parts(points: Array, rom: SmallTransfer) -> list[Array]:
    """So few in each, that the ROM's states and values at them take little memory."""
    (outputs, loads), states = rom.feedthrough.shape, len(rom.squares) * len(rom.loads)
    return np.array_split(
        points, max(1, min(len(points), len(points) * loads * max(outputs, states) // _VALUES_AT_ONCE))
    )


@dataclass(frozen=True)
class Band:
    """The time scales from `step` to `span`: those of a run, or else of a frequency response."""

    step: float
    span: float
    is_run: bool = True

    @property
    def offset(self) -> float:
        return _OFFSET / self.span

    @property
    def top(self) -> float:
        """In radians."""
        return math.pi / self.step

    @property
    def rate(self) -> float:
        return math.sqrt(self.offset) * math.sqrt(self.top)

    def radii(self, in_a_decade: int) -> Array:
        return np.geomspace(
            self.offset, self.top, math.ceil(in_a_decade * math.log10(self.top / self.offset))
        )

    def points(self, growth: float = 0.0) -> Array:
        """For an unstable model, the line lies to the right of its `growth`."""
        arc = self.top * np.exp(0.5j * np.pi * np.arange(_ARC_POINTS) / _ARC_POINTS)
        line = 1j * np.append(0, self.radii(_POINTS_IN_A_DECADE))
        return np.asarray(growth + self.offset + np.append(line, arc))

    def points_beyond(self) -> Array:
        count = math.ceil(_POINTS_IN_A_DECADE / 2 * math.log10(_BEYOND))
        return np.asarray(self.offset + 1j * self.top * np.geomspace(1, _BEYOND, count)[1:])

    def scales(self, rom: SmallTransfer, points: Array, values: Array) -> Array:
        """(points, outputs, loads): what an error in the ROM's `values` at the points is a share of."""
        swings = self._swings(rom, points, values)
        swings = np.fmax(swings, self._later_swings(rom)) if self.is_run else swings
        return np.asarray(self._slack(rom, points)[:, None, None] * swings)

    def _later_swings(self, rom: SmallTransfer) -> Array:
        """(outputs, loads): the swing over a few spans, of the pairs that have hardly moved after one.

        Under a step, a response that does not ring stays below exp(s T) H(s) until T, for any s > 0.
        """
        ray = np.append(self.offset, _DELAYS / self.span * np.exp(0.25j * np.pi))
        later, *sizes = np.abs(rom.values(ray, rom.states(ray)))
        bounds = (np.exp(ray[1:].real * self.span)[:, None, None] * sizes).min(axis=0)
        return np.where(bounds < _UNREACHED * later, later, 0.0)

    def _slack(self, rom: SmallTransfer, points: Array) -> Array:
        """At least 1. After a jump a mode rings with only the share of its peak that its sharpness leaves."""
        widths = np.abs(points[:, None] - rom.poles).min(axis=1, initial=np.inf)
        return np.where(points.imag > self.top, np.maximum(1.0, points.imag / (_RINGING * widths)), 1.0)

    def resonances(self, rom: SmallTransfer, known: Array) -> Array:
        """The points of the line nearest to the ROM's sharp resonances, where none of the `known` is near."""
        poles = rom.poles
        poles = poles[(np.abs(poles.real) < _SHARP * poles.imag) & (poles.imag < known.imag.max())]
        points = self.offset + 1j * poles.imag
        distances = np.abs(points[:, None] - known).min(axis=1)
        return np.asarray(points[distances > 0.3 * (self.offset + np.abs(poles.real))])

    def _swings(self, rom: SmallTransfer, points: Array, values: Array) -> Array:
        """(points, outputs, loads): about how far each output moves under a unit sine that starts from rest.

        That is its amplitude `values`, or the transient of the start where that is larger. The transient
        falls in proportion to the distance in frequency from where the model responds, which is read off a
        ray on which no resonance stands out.
        """
        radii = self.radii(_RADII_IN_A_DECADE)
        ray = radii * np.exp(0.25j * np.pi)
        swings = np.abs(values)
        for radius, size in zip(radii, np.abs(rom.values(ray, rom.states(ray))), strict=True):
            ratios = np.abs(points).clip(max=self.top) / radius
            swings = np.fmax(swings, np.minimum(ratios, 1 / ratios)[:, None, None] * size)
        return np.asarray(np.fmax(swings, self._ringing(rom, points)))

    def _ringing(self, rom: SmallTransfer, points: Array) -> Array:
        """Likewise, the transient of each pair's strongest sharp resonance, which may build up slowly."""
        peaks = self.resonances(rom, np.array([1j * self.top]))
        if not len(peaks):
            return np.zeros(1)
        widths = np.abs(peaks[:, None] - rom.poles).min(axis=1)
        sizes = np.concatenate([np.abs(rom.values(part, rom.states(part))) for part in in_parts(peaks, rom)])
        residues = sizes * widths[:, None, None]
        rates, driven = (
            np.abs(peaks)[residues.argmax(axis=0)],
            np.abs(points).clip(max=self.top)[:, None, None],
        )
        return np.asarray(residues.max(axis=0) * np.minimum(driven / rates, 1) / (driven + rates))
