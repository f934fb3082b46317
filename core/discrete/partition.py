"""A time span cut into uneven steps, which can be refined."""

from dataclasses import dataclass

import numpy as np

from core.arrays import EPSILON, Array
from core.specs.problem import Stretches

SHORTEST = 1e-12  # of its time: a shorter step has fewer than four digits
_MOST_GROWTH = 2.2  # from a step to the next; BDF2 is unstable from 1 + sqrt(2) on
_ALIKE = 8 * EPSILON  # of their time: steps that differ by less are equal but for round-off


@dataclass(frozen=True)
class Partition:
    """Steps are only ever halved, so most of them equal their neighbours, and can share a matrix."""

    times: Array  # (1 + steps,)
    restarts: Array  # (steps,): true where the scheme forgets the earlier states, as it must after a jump

    @classmethod
    def at(cls, times: Array, restarts: Array) -> "Partition":
        """It restarts at its first time, and at these."""
        return cls(times, np.isin(times[:-1], np.append(restarts, times[0])))

    @classmethod
    def of(cls, stretches: Stretches) -> "Partition":
        ends, counts = np.array(stretches.times), np.array(stretches.steps)
        places = np.append(0, counts.cumsum())
        times = np.interp(np.arange(places[-1] + 1), places, ends)
        return cls(times, np.isin(np.arange(places[-1]), places[stretches.restarts]))

    def stretches(self) -> Stretches:
        is_other = np.abs(np.diff(self.lengths, prepend=0.0)) > _ALIKE * self.times[1:]
        places = np.append(np.flatnonzero(is_other | self.restarts), len(self))
        return Stretches.model_construct(
            times=self.times[places].tolist(),
            steps=np.diff(places).tolist(),
            restarts=np.flatnonzero(self.restarts[places[:-1]]).tolist(),
        )

    def __len__(self) -> int:
        return len(self.restarts)

    @property
    def lengths(self) -> Array:
        return np.diff(self.times)

    @property
    def is_divisible(self) -> Array:
        """Near time 0, where numbers lie ever closer, steps still keep a proportion to the span."""
        scales = np.maximum(self.times[1:], SHORTEST**0.5 * self.times[-1])
        return np.asarray(self.lengths > 2 * SHORTEST * scales)

    def halved(self, halvings: Array | int) -> "Partition":
        """Each step so many times."""
        parts = 2 ** np.broadcast_to(halvings, len(self)).astype(int)
        places = np.append(0, parts.cumsum())
        restarts = np.zeros(places[-1], bool)
        restarts[places[:-1]] = self.restarts
        return Partition(np.interp(np.arange(places[-1] + 1), places, self.times), restarts)

    def sharpened(self, restarts: Array, halvings: Array | int) -> "Partition":
        """From each of these times on, the steps begin so many halvings shorter."""
        partition, halvings = self, np.broadcast_to(halvings, len(restarts))
        for done in range(int(halvings.max(initial=0))):
            is_first = np.isin(partition.times[:-1], restarts[halvings > done])
            partition = partition.halved(is_first & partition.is_divisible)
        return partition

    def graded(self) -> "Partition":
        """No step is much more than twice as long as the one before."""
        partition = self
        while True:
            lengths = partition.lengths
            is_long = np.append(False, lengths[1:] > _MOST_GROWTH * lengths[:-1]) & partition.is_divisible
            if not is_long.any():
                return partition
            partition = partition.halved(is_long)
