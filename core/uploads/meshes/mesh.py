"""A mesh, and where a model's state lies on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from core.arrays import Array

NO_ROW = -1


@dataclass(frozen=True)
class Mesh:
    """`points` is (p, 3). Each block of `cells` is a meshio type, and its (cells, nodes) point indices.

    Each of `fields` is a (p, components) array of indices into the state, with `NO_ROW` where the state
    has no such entry. `displacement` names the field that moves the points.
    """

    points: Array
    cells: Sequence[tuple[str, Array]]
    fields: Mapping[str, Array] = field(default_factory=dict)
    displacement: str | None = None

    def values(self, state: Array) -> dict[str, Array]:
        """Each field as (p, components). A vector's missing entry was held at 0; a scalar's is unknown."""
        return {
            name: np.where(rows == NO_ROW, 0.0 if rows.shape[1] > 1 else np.nan, state[rows])
            for name, rows in self.fields.items()
        }
