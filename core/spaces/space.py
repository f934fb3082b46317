"""A reduced space: an orthonormal basis V, and the model's operators projected on it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse, norm_bound, pad
from core.expressions import Expression
from core.linalg.orthogonal import GrowingBasis
from core.linalg.paired import PairedBasis
from core.models.catalog import Model
from core.models.form import FormModel, tables_from
from core.models.second_order import is_second_order
from core.packing import Packable, Resumable
from core.spaces.extremes import Largest, lifting_cost
from core.spaces.projector import Projector

EXACT = 2e-15  # a `drop` that keeps a vector in the span to round-off


def describe_operators(model: Model) -> dict[str, Packable]:
    """What is needed to combine the projected operators without the model."""
    if not isinstance(model, FormModel):
        return {"coefficients": {role: [] for role in "EABcCD"}, "norms": [], "D": [], "inputs": 0}
    optional = {
        "tables": {name: table.points for name, table in model.tables.items()},
        "extremes": [extreme.output for extreme in model.extremes],
    }
    return {
        **{name: value for name, value in optional.items() if value},
        "coefficients": {role: [p.coefficient.text for p in getattr(model, role)] for role in "EABcCD"},
        "norms": [norm_bound(part.matrix) for part in model.E + model.A],
        "D": [part.matrix for part in model.D],
        "inputs": len(model.input_names),
    }


def load_columns(model: Model) -> Sparse:
    """Every part of B and c, side by side."""
    parts = model.B + model.c if isinstance(model, FormModel) else ()
    return sp.hstack([sp.csr_array((model.size, 0)), *(part.matrix for part in parts)], "csc")


class Space(Resumable):
    """The first `free` basis vectors are the ROM's own basis.

    Any after them hold the rest of the initial and the reference state, so that both have exact
    coordinates, `anchors`. `fixed` moves along the first `free` alone; `auto` along all.

    This class projects the linear operators. Its two kinds add `companions`: a `LinearSpace` has residual
    factors, and a `SampledSpace` samples of the terms.
    """

    saved = ("basis", "free", "anchors", "squares", "loads", "observations", "version", "parts")
    companions: Sequence[Any] = ()

    def __init__(
        self,
        small: Mapping[str, Packable],
        load_basis: Callable[[], Array],
        load_auxiliary: Callable[[], list[Array]],
        load_model: Callable[[], Model],
    ) -> None:
        self.operators = small["operators"]
        self.size: int = small["size"]
        self.free: int = small["free"]
        self.anchors: Array = small["anchors"]  # (2, p)
        self.squares: Array = small["squares"]  # (parts of E and A, p, p)
        self.loads: Array = small["loads"]  # (p, columns of B and c)
        self.observations: Array = small["observations"]  # (parts of C, outputs, p)
        self.is_paired: bool = small.get("paired", False)  # a second-order model's, of displacements
        self.basis = (PairedBasis if self.is_paired else GrowingBasis)(
            self.anchors.shape[1], load_basis, small["usage"]
        )
        self.version = 0
        self._largest: tuple[int, list[Largest]] | None = None  # for one version
        self._load_auxiliary, self._load_model = load_auxiliary, load_model

    @classmethod
    def _without_vectors(cls, model: Model, may_pair: bool) -> Self:
        operators = describe_operators(model)
        small = {
            "operators": operators,
            "size": model.size,
            "paired": may_pair and is_second_order(model),
            "free": 0,
            "anchors": np.zeros((2, 0)),
            "squares": np.zeros((len(operators["norms"]), 0, 0)),
            "loads": np.zeros((0, load_columns(model).shape[1])),
            "observations": np.zeros((len(operators["coefficients"]["C"]), len(model.output_names), 0)),
            "usage": None,
            "factors": [],
            "samples": [],
        }
        return cls(small, lambda: np.zeros((0, model.size)), list, lambda: model)

    def stored_parts(self) -> dict[str, Packable]:
        """The small operators apart from the n-sized arrays."""
        small = {
            **{name: getattr(self, name) for name in ("operators", "size", "free", "anchors")},
            **{name: getattr(self, name) for name in ("squares", "loads", "observations")},
            "paired": self.is_paired,
            "usage": self.basis.usage_factor(),
            "factors": [],
            "samples": [],
            **self._stored_companions(),
        }
        auxiliary = [part.basis.rows for part in self.companions]
        return {"operators": small, "basis": self.basis.rows, "auxiliary": auxiliary}

    def learned_parts(self) -> dict[str, Packable]:
        """As stored, with every vector counted as the ROM's own."""
        parts = self.stored_parts()
        parts["operators"]["free"] = self.dimension
        return parts

    @property
    def dimension(self) -> int:
        return self.basis.size

    def vectors(self, rows: int) -> int:
        """How many basis vectors so many rows stand for."""
        return rows // self.basis.rows_per_vector

    def extend(self, vectors: Array, drop: float) -> Array:
        """Adds the (k, n) `vectors` to the span, and returns their (k, p) coordinates."""
        old = self.dimension
        coordinates = self.basis.extend(vectors, drop)
        if self.dimension > old:
            self._border(old)
        return coordinates

    def adopt(self, rows: Array, usage: Array | None = None) -> None:
        """Starts again from these (p, n) orthonormal rows."""
        for part in self.companions:
            part.rotate(np.zeros((0, self.dimension)))
        self.basis.replace(rows, usage)
        self.free, self.anchors = len(rows), np.zeros((2, 0))
        self.squares, self.observations = self.squares[:, :0, :0], self.observations[:, :, :0]
        self.loads = self.loads[:0]
        self._border(0)

    def anchor(self, initial: Array, reference: Array) -> None:
        self.anchors = self.extend(np.array([initial, reference]), EXACT)

    def compress(self, keep: int) -> None:
        """Keeps the most used directions. The operators are rotated, not rebuilt."""
        rotation = self.basis.truncate(keep, self.anchors)
        self.squares = rotation @ self.squares @ rotation.T
        self.loads = rotation @ self.loads
        self.observations = self.observations @ rotation.T
        self.anchors = self.anchors @ rotation.T
        self.free = self.dimension
        for part in self.companions:
            part.rotate(rotation)
        self.compress_terms(2 * keep)

    def compress_terms(self, most: int) -> None:
        """Bounds each term's collateral basis, where there are any."""
        self.version += 1

    def learn_terms(self, values: Callable[[], Sequence[Array]], drop: float) -> None:
        """Adapts the samples, where there are any, to each term's (k, m) `values`."""

    def extension_cost(self, count: int) -> float:
        return self.basis.extension_cost(count, self.size) + self._projector.cost(count, self.dimension)

    @property
    def extreme_outputs(self) -> list[int]:
        """The indices of those that are a max or a min."""
        return list(self.operators.get("extremes", ()))

    def extremes(self, coordinates: Array) -> Array:
        """(steps, extreme outputs), from the (steps, p) coordinates."""
        model = self._model
        assert isinstance(model, FormModel)
        if self._largest is None or self._largest[0] != self.version:
            rows = self.basis.rows
            columns = [rows if len(own.rows) == self.size else rows[:, own.rows] for own in model.extremes]
            self._largest = self.version, [Largest(own) for own in columns]
        pairs = zip(model.extremes, self._largest[1], strict=True)
        return np.column_stack([own.sign * largest(own.sign * coordinates) for own, largest in pairs])

    def extremes_cost(self, steps: int) -> float:
        extremes = self._model.extremes if self.extreme_outputs and isinstance(self._model, FormModel) else ()
        return sum(lifting_cost(steps, self.dimension, len(extreme.rows)) for extreme in extremes)

    def coefficients(self, role: str, parameters: Mapping[str, float], by: str | None = None) -> Array:
        """Or their derivatives `by` a parameter."""
        return np.array(
            [(own.derivative(by) if by else own).scalar(parameters) for own in self._expressions[role]]
        )

    @cached_property
    def _expressions(self) -> dict[str, list[Expression]]:
        texts, tables = self.operators["coefficients"], tables_from(self.operators.get("tables", {}))
        return {role: [Expression(text, tables) for text in texts[role]] for role in texts}

    @property
    def parts(self) -> list[Packable]:
        return [part.snapshot() for part in self.companions]

    @parts.setter
    def parts(self, snapshots: list[Packable]) -> None:
        for part, snapshot in zip(self.companions, snapshots, strict=True):
            part.restore(snapshot)

    def _stored_companions(self) -> dict[str, Packable]:
        return {}

    def _auxiliary(self, index: int) -> Callable[[], Array]:
        return lambda: self._load_auxiliary()[index]

    @cached_property
    def _model(self) -> Model:
        return self._load_model()

    @cached_property
    def _projector(self) -> Projector:
        model = self._model
        return Projector([part.matrix for part in model.E + model.A] if isinstance(model, FormModel) else [])

    def _border(self, old: int) -> None:
        """Adds the rows and columns of the basis vectors from `old` on to V M V^T, V B and C V^T."""
        rows, model = self.basis.rows, self._model
        added, dimension = rows[old:], len(rows)
        self.anchors = pad(self.anchors, (2, dimension))
        self.version += 1
        if not isinstance(model, FormModel):
            return
        images = self._projector.images(added)
        self.squares = self._projector.bordered(self.squares, rows, images)
        by_columns = np.ascontiguousarray(added.T)
        self.loads = np.vstack([self.loads, (self._load_rows @ by_columns).T])
        observed = np.array([part.matrix @ by_columns for part in model.C])
        self.observations = np.concatenate([self.observations, observed], axis=2)
        self._border_companions(old, images)

    def _border_companions(self, old: int, images: Array) -> None:
        """`images` are the (parts of E and A, added, n) products with the new vectors."""

    @cached_property
    def _load_rows(self) -> Sparse:
        return load_columns(self._model).T
