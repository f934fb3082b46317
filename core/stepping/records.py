"""Step records: one row of floats for each step, as they are stored and streamed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from core.arrays import Array
from core.stepping.strategy import Block

COLUMNS = ("step", "time", "dimension", "residual", "tolerance")  # then the outputs
STEP, TIME, DIMENSION, RESIDUAL, TOLERANCE, OUTPUTS = range(6)
# The columns of a step's details. The full model's outputs come with `compare`; NaN is for what is unknown.
REFINEMENTS, COMPRESSIONS, FULL_OUTPUTS = range(3)


@dataclass(frozen=True)
class Batch:
    records: Array
    details: Array
    blocks: Sequence[Block]

    @classmethod
    def of(cls, blocks: Sequence[Block], adaptations: Array, dt: float) -> "Batch":
        """`adaptations` are the refinements and compressions that led up to each block."""
        counts = [len(block) for block in blocks]
        steps = np.arange(blocks[0].first, blocks[0].first + sum(counts))
        columns = [
            steps,
            steps * dt,
            np.repeat([block.dimension for block in blocks], counts),
            np.concatenate([block.residuals for block in blocks]),
            np.concatenate([block.thresholds for block in blocks]),
            np.concatenate([block.outputs for block in blocks]),
        ]
        details = np.zeros((len(steps), FULL_OUTPUTS))
        details[[block.first - steps[0] for block in blocks]] = adaptations
        return cls(np.column_stack(columns), details, blocks)

    def first(self, count: int) -> "Batch":
        return Batch(self.records[:count], self.details[:count], self.blocks)

    def states(self) -> Iterator[tuple[int, Array]]:
        """Each recorded step, with its full-order state."""
        states = (state for block in self.blocks for state in block.states())
        return zip(self.records[:, STEP].astype(int).tolist(), states, strict=False)
