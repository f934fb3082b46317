"""A mesh, and where a model's state lies on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.errors import InputError

NO_ROW = -1
Block = tuple[str, Array]  # a meshio type, and its (cells, nodes) point indices
_SHAPES = {  # each one's dimension and corners
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass(frozen=True)
class Mesh:
    """`points` is (p, 3).

    Each of `fields` is a (p, components) array of indices into the state, with `NO_ROW` where the state
    has no such entry. `displacement` names the field that moves the points.
    """

    points: Array
    cells: Sequence[Block]
    fields: Mapping[str, Array] = field(default_factory=dict)
    displacement: str | None = None

    def values(self, state: Array) -> dict[str, Array]:
        """Each field as (p, components). A vector's missing entry was held at 0; a scalar's is unknown."""
        return {
            name: np.where(rows == NO_ROW, 0.0 if rows.shape[1] > 1 else np.nan, state[rows])
            for name, rows in self.fields.items()
        }


class MeshFile(NamedTuple):
    """`numbers` are the points' node numbers: the file's own, or else counted from 1.

    Each of the named `groups` has elements, sides of elements, or points as cells of the type `vertex`.
    What was passed over does no harm to a picture. For a model, `doubts` may and `faults` would.
    """

    mesh: Mesh
    numbers: Array
    groups: Mapping[str, Sequence[Block]]
    doubts: Sequence[str] = ()
    faults: Sequence[str] = ()


def shape_of(cell_type: str) -> str | None:
    """Such as `tetra` for `tetra10`; None for a type that cannot be drawn."""
    shape = cell_type.rstrip("0123456789")
    return shape if shape in _SHAPES else None


def dimension_of(cell_type: str) -> int:
    return _SHAPES.get(shape_of(cell_type) or "", (0, 1))[0]


def corner_count(cell_type: str) -> int:
    return _SHAPES.get(shape_of(cell_type) or "", (0, 1))[1]


def node_count(cell_type: str) -> int:
    return int(cell_type.lstrip("abcdefghijklmnopqrstuvwxyz") or corner_count(cell_type))


def indices_of(numbers: Array, wanted: Array) -> Array:
    """Where the `wanted` node numbers stand among the `numbers`."""
    order = np.argsort(numbers).astype(np.int32)
    found: Array = order[np.searchsorted(numbers[order], wanted).clip(max=len(numbers) - 1)]
    if len(lost := wanted[numbers[found] != wanted]):
        raise InputError(f"An element names the node {lost[0]}, which is not in the file. Export it again.")
    return found
