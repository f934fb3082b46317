"""What a job leaves for one that goes on from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.discrete.records import lift
from core.library import Bundle
from core.models.control_loop import Samples
from core.models.inputs import Clock
from core.packing import Packable
from core.specs.problem import Scheme


class Place(NamedTuple):
    """Where a series stands in a Krylov chain. Each (2, size) array has the latest coordinates first."""

    levels: dict[int, Array]  # by size
    drift: Array  # of the error that the state had when the chain was built
    motion: Array  # (p,): how far each coordinate has moved so far
    state_swing: float  # and the state


class Account(NamedTuple):
    """Estimated errors of the outputs, each (outputs,)."""

    settled: Array  # of earlier stages, which nothing follows any more, and which so stand for good
    latest: Array  # the largest of the job, apart from those
    unplaced: Array  # the part of this stage's errors that the state's error vector does not hold


@dataclass(frozen=True)
class Ending:
    """It has `states`, or `coordinates` in the `part` of a ROM that is kept with it, or both."""

    clock: Clock  # whose step 0 is the job's last
    dt: float
    scheme: Scheme
    inputs: Array  # (steps, m): the latest, at least those of the last step
    parameters: dict[str, float]
    began: str | float | Array | None  # the `initial_state` of the series' first job
    ranges: Array  # (2, outputs): the least and the greatest values of the series
    rest: Array | None  # the outputs that swings are measured from; None for those of the model's own start
    account: Account
    states: Array | None = None  # (1 or 2, n), the latest first; the second is for BDF2
    error: Array | None = None  # (n,): the estimated error of the latest
    part: str | None = None
    coordinates: Array | None = None  # (3, p): of the two states and of that error
    place: Place | None = None
    samples: Samples | None = None  # if the job had controllers

    @property
    def time(self) -> float:
        return self.clock.time(0, self.dt)

    def to_packable(self) -> Packable:
        return dict(vars(self))

    @classmethod
    def from_packable(cls, stored: Packable) -> "Ending":
        typed: Packable = {"clock": Clock(*stored["clock"]), "account": Account(*stored["account"])}
        typed["samples"] = stored.get("samples") and Samples(*stored["samples"])
        return cls(**{**stored, **typed, "place": stored["place"] and Place(*stored["place"])})


@dataclass(frozen=True)
class Earlier:
    """The job to go on from. Its `rom` may be gone only if its ending has `states`."""

    ending: Ending
    rom: Bundle | None = None

    @cached_property
    def vectors(self) -> Array:
        """(3, n): the last state, the one before it, and the error."""
        ending = self.ending
        if (states := ending.states) is not None:
            return np.array([states[0], states[-1], 0 * states[0] if ending.error is None else ending.error])
        assert self.rom and ending.part and ending.coordinates is not None
        return lift(ending.coordinates, self.rom.load(ending.part))


def swings(ranges: Array, rest: Array) -> Array:
    largest: Array = np.abs(ranges - rest).max(axis=0)
    return largest


def widened(ranges: Array | None, outputs: Array) -> Array:
    """The (2, outputs) ranges that also hold these (steps, outputs) values."""
    values = outputs if ranges is None else np.vstack([ranges, outputs])
    return np.array([values.min(axis=0), values.max(axis=0)])
