"""Step records: one row of floats for each step, as they are stored and streamed."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from core.arrays import Array, pad
from core.discrete.grid import TimeGrid
from core.models.control_loop import ControlLoop
from core.packing import Packable, Resumable

COLUMNS = ("step", "time", "dimension", "residual", "tolerance")  # then the outputs
STEP, TIME, DIMENSION, RESIDUAL, TOLERANCE, OUTPUTS = range(6)
# The columns of a step's details. The full model's outputs come with `compare`; NaN is for what is unknown.
REFINEMENTS, COMPRESSIONS, FULL_OUTPUTS = range(3)
CHECKED = -1  # as details are read back, they end with the errors and then this, as 1 or 0
_LIFT_BYTES = 32 * 2**20  # of states at once: a long block of a large model would not fit in memory
_GROUP = 8  # states; a comparison takes a few for each batch, and drops the rest
_BY_STEP = ("residuals", "thresholds", "outputs", "coordinates", "errors", "checked")


def by_output(details: Array) -> tuple[Array, Array]:
    """The full model's outputs and the estimated errors, from details as they are read back."""
    full_outputs, errors = np.hsplit(details[:, FULL_OUTPUTS:CHECKED], 2)
    return full_outputs, errors


class Page(NamedTuple):
    """Consecutive steps, as they are read back."""

    rows: Array
    details: Array
    inputs: Array  # (steps, controllers)


def lift(coordinates: Array, rows: Array) -> Array:
    """The (steps, k n) states of (steps, k p) coordinates in the (p, n) basis `rows`.

    k is 1, except for a second-order model, whose positions and velocities share one basis.
    """
    fields = coordinates.shape[1] // len(rows) if len(rows) else 1
    states: Array = coordinates.reshape(fields * len(coordinates), len(rows)) @ rows
    return states.reshape(len(coordinates), -1)


@dataclass(frozen=True)
class Block:
    """Consecutive accepted steps. A NaN residual or threshold is one that was not computed."""

    first: int
    dimension: int
    residuals: Array
    thresholds: Array
    outputs: Array  # (steps, outputs)
    coordinates: Array  # (steps, p) in `basis`; or, without one, the (steps, n) states
    basis: Callable[[], Array] | None = None
    adaptations: tuple[int, int] = (0, 0)  # the refinements and compressions that led up to its first step
    errors: Array | None = None  # (steps, outputs): estimated, and absolute
    checked: Array | None = None  # (steps,): false where the residual is an estimate; None if none is

    @classmethod
    def single(
        cls, step: int, dimension: int, residual: float, threshold: float, outputs: Array, state: Array
    ) -> "Block":
        return cls(step, dimension, np.array([residual]), np.array([threshold]), outputs[None], state[None])

    def __len__(self) -> int:
        return len(self.residuals)

    @property
    def is_checked(self) -> Array:
        """Where the residual is the true one."""
        is_known: Array = np.isfinite(self.residuals)
        return is_known if self.checked is None else is_known & self.checked

    def part(self, start: int, stop: int) -> "Block":
        """Its steps from position `start` up to `stop`."""
        if (start, stop) == (0, len(self)):
            return self
        arrays = {name: value[start:stop] for name in _BY_STEP if (value := getattr(self, name)) is not None}
        return replace(
            self, first=self.first + start, adaptations=(0, 0) if start else self.adaptations, **arrays
        )

    def after(self, refinements: int, compressions: int) -> "Block":
        if not (refinements or compressions):
            return self
        return replace(
            self, adaptations=(self.adaptations[0] + refinements, self.adaptations[1] + compressions)
        )

    def last_states(self, count: int) -> list[Array]:
        return list(self.part(max(0, len(self) - count), len(self)).states())

    def states(self) -> Iterator[Array]:
        """The full-order states, lifted a bounded number at a time."""
        if self.basis is None:
            yield from self.coordinates
            return
        rows = self.basis()
        count = max(1, _LIFT_BYTES // (8 * rows.shape[1]))
        for start in range(0, len(self), count):
            yield from lift(self.coordinates[start : start + count], rows)

    def states_in_even_groups(self) -> Iterator[Array]:
        """A few at a time. Round-off depends on a product's shape, and must not on where a block was cut."""
        if self.basis is None:
            yield from self.coordinates
            return
        rows = self.basis()
        for start in range(0, len(self), _GROUP):
            some = self.coordinates[start : start + _GROUP]
            yield from lift(pad(some, (_GROUP, some.shape[1])), rows)[: len(some)]


def last_states(blocks: Sequence[Block]) -> list[Array]:
    """Those of the last two steps of consecutive blocks, the latest last."""
    return [state for block in blocks[-2:] for state in block.last_states(2)][-2:]


class Backlog(Resumable):
    """Consecutive blocks that wait to be passed on."""

    saved = ("packed",)

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._steps = 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Block]:
        return iter(self._blocks)

    def append(self, block: Block) -> None:
        self._blocks.append(block)
        self._steps += len(block)

    def keep_last(self, count: int, more: Sequence[Block]) -> None:
        """Appends `more`, and drops all but the last `count` steps."""
        for block in more[-count:]:
            self.append(block)
        if len(self) > count:
            self.take(len(self) - count)

    def steps(self) -> Iterator[tuple[int, Array, Array]]:
        """Each step, with its state and its outputs."""
        for block in self._blocks:
            states = block.states_in_even_groups()
            yield from zip(itertools.count(block.first), states, block.outputs, strict=False)

    def take(self, count: int) -> list[Block]:
        """Removes the first `count` steps."""
        taken, self._steps = list[Block](), self._steps - count
        for block in self._blocks:
            if count <= 0:
                break
            taken.append(block.part(0, min(count, len(block))))
            count -= len(block)
        last = self._blocks[len(taken) - 1]
        self._blocks[: len(taken)] = [last.part(len(last) + count, len(last))] if count < 0 else []
        return taken

    @property
    def packed(self) -> Packable:
        """A basis grows in place, so blocks whose bases begin at one address share the longest."""
        bases: dict[int, Array] = {}
        blocks = []
        for block in self._blocks:
            place = None
            if block.basis:
                rows = block.basis()
                place = rows.ctypes.data, len(rows)
                bases[place[0]] = max(bases.get(place[0], rows), rows, key=len)
            blocks.append({**vars(block), "basis": place})
        return blocks, bases

    @packed.setter
    def packed(self, value: Packable) -> None:
        (blocks, bases), self._blocks, self._steps = value, [], 0
        for fields in blocks:
            place = fields["basis"]
            basis = place and partial(bases[place[0]].__getitem__, slice(place[1]))
            self.append(Block(**{**fields, "basis": basis}))


@dataclass(frozen=True)
class Batch:
    records: Array
    details: Array
    blocks: Sequence[Block]
    errors: Array | None  # (steps, outputs), where they are estimated
    inputs: Array | None = None  # (steps, controllers): the values that they gave

    @classmethod
    def of(
        cls,
        blocks: Sequence[Block],
        grid: TimeGrid,
        full_outputs: Sequence[Array] = (),
        loop: ControlLoop | None = None,
    ) -> "Batch":
        """`full_outputs` are the full model's, for as many of the steps as it has."""
        counts = [len(block) for block in blocks]
        steps = np.arange(blocks[0].first, blocks[0].first + sum(counts))
        columns = [
            steps,
            grid.time(steps),
            np.repeat([block.dimension for block in blocks], counts),
            np.concatenate([block.residuals for block in blocks]),
            np.concatenate([block.thresholds for block in blocks]),
            np.concatenate([block.outputs for block in blocks]),
        ]
        details = np.zeros((len(steps), FULL_OUTPUTS))
        details[[block.first - steps[0] for block in blocks]] = [block.adaptations for block in blocks]
        if len(full_outputs):
            known = np.full((len(steps), len(full_outputs[0])), np.nan)
            known[: len(full_outputs)] = full_outputs
            details = np.hstack([details, known])
        errors = [block.errors for block in blocks if block.errors is not None]
        inputs = loop.window(blocks[0].first, len(steps))[:, loop.columns] if loop else None
        return cls(
            np.column_stack(columns), details, blocks, np.concatenate(errors) if errors else None, inputs
        )

    @property
    def checked(self) -> Array | None:
        """(steps,): where the residual is the true one. None if no block has estimates."""
        if all(block.checked is None for block in self.blocks):
            return None
        return np.concatenate([block.is_checked for block in self.blocks])[: len(self.records)]

    def states(self) -> Iterator[tuple[int, Array]]:
        """Each recorded step, with its full-order state."""
        states = (state for block in self.blocks for state in block.states())
        return zip(self.records[:, STEP].astype(int).tolist(), states, strict=False)
