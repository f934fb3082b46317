"""A reduced space: an orthonormal basis, and the model's operators projected on it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse, is_symmetric, norm_bound, pad
from core.expressions import Expression
from core.linalg import costs
from core.linalg.orthogonal import GrowingBasis, inner_products
from core.models.catalog import Model
from core.models.form import FormModel
from core.packing import Packable, Resumable
from core.reduced.residual_factor import GroupFactor, Rows, group_rows, lift
from core.reduced.sampling import TermSamples

EXACT = 2e-15  # a `drop` that keeps a vector in the span to round-off
_MOST_LOAD_COLUMNS = 256


def describe_operators(model: Model) -> dict[str, Packable]:
    """What is needed to combine the projected operators without the model."""
    if not isinstance(model, FormModel):
        return {"coefficients": {role: [] for role in "EABcCD"}, "norms": [], "D": [], "inputs": 0}
    return {
        "coefficients": {role: [p.coefficient.text for p in getattr(model, role)] for role in "EABcCD"},
        "norms": [norm_bound(part.matrix) for part in model.E + model.A],
        "D": [part.matrix for part in model.D],
        "inputs": len(model.input_names),
    }


def load_columns(model: FormModel) -> Sparse:
    """Every part of B and c, side by side."""
    return sp.hstack([sp.csr_array((model.size, 0)), *(part.matrix for part in model.B + model.c)], "csc")


class Space(Resumable):
    """The first `free` basis vectors are the ROM's own basis.

    Any after them hold the rest of the initial and the reference state, so that both have exact
    coordinates, `anchors`. `fixed` moves along the first `free` alone; `auto` along all.
    """

    saved = ("basis", "free", "anchors", "squares", "loads", "observations", "version", "parts")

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
        self.basis = GrowingBasis(self.anchors.shape[1], load_basis, small["usage"])

        def auxiliary(index: int) -> Callable[[], Array]:
            return lambda: load_auxiliary()[index]

        # A linear model has residual factors, and any other has samples of its terms.
        self.factors = [GroupFactor(part, auxiliary(i)) for i, part in enumerate(small["factors"])]
        self.samples = [TermSamples(part, auxiliary(i)) for i, part in enumerate(small["samples"])]
        self.version = 0
        self._load_model = load_model

    @classmethod
    def empty(cls, model: Model, collateral: Sequence[GrowingBasis | None]) -> "Space":
        """`collateral` has a basis for the values of each term, or None to keep all its rows."""
        is_form = isinstance(model, FormModel)
        operators = describe_operators(model)
        loads = load_columns(model) if isinstance(model, FormModel) else sp.csc_array((model.size, 0))
        squares = len(operators["norms"])
        small = {
            "operators": operators,
            "size": model.size,
            "free": 0,
            "anchors": np.zeros((2, 0)),
            "squares": np.zeros((squares, 0, 0)),
            "loads": np.zeros((0, loads.shape[1])),
            "observations": np.zeros((len(operators["coefficients"]["C"]), len(model.output_names), 0)),
            "usage": None,
            "factors": [],
            "samples": [],
        }
        space = cls(small, lambda: np.zeros((0, model.size)), list, lambda: model)
        if is_form and not collateral and loads.shape[1] <= _MOST_LOAD_COLUMNS:
            columns = loads.T.toarray()
            space.factors = [GroupFactor.of_loads(columns[:, rows], parts) for rows, parts in space._groups]
        for term, basis in zip(space._terms, collateral, strict=True):
            space.samples.append(TermSamples.of(term, basis))
        return space

    def stored_parts(self) -> dict[str, Packable]:
        """The small operators apart from the n-sized arrays."""
        auxiliary = [part.basis.rows for part in self._parts]
        small = {
            **{name: getattr(self, name) for name in ("operators", "size", "free", "anchors")},
            **{name: getattr(self, name) for name in ("squares", "loads", "observations")},
            "usage": self.basis.usage_factor(),
            "factors": [factor.small() for factor in self.factors],
            "samples": [samples.small() for samples in self.samples],
        }
        return {"operators": small, "basis": self.basis.rows, "auxiliary": auxiliary}

    @property
    def dimension(self) -> int:
        return self.basis.size

    def extend(self, vectors: Array, drop: float) -> Array:
        """Adds the rows of `vectors` to the span, and returns their coordinates."""
        old = self.dimension
        coordinates = self.basis.extend(vectors, drop)
        if self.dimension > old:
            self._border(old)
        return coordinates

    def adopt(self, rows: Array, usage: Array | None = None) -> None:
        """Starts again from these orthonormal rows, keeping the samples."""
        self.basis.replace(rows)
        self.basis.usage = [] if usage is None else [usage]
        self.free, self.anchors = len(rows), np.zeros((2, 0))
        self.squares, self.observations = self.squares[:, :0, :0], self.observations[:, :, :0]
        self.loads = self.loads[:0]
        for samples in self.samples:
            samples.rotate(np.zeros((0, len(samples.projected))))
        self._border(0)

    def anchor(self, initial: Array, reference: Array) -> None:
        self.anchors = self.extend(np.array([initial, reference]), EXACT)

    def learn_terms(self, values: Sequence[Array], drop: float) -> None:
        """Adapts each term's collateral basis and samples to the rows of its `values`."""
        for samples, term, rows in zip(self.samples, self._terms, values, strict=True):
            samples.learn(term, self.basis.rows, rows, drop)
        self.version += 1

    def compress(self, keep: int) -> None:
        """Keeps the most used directions. The operators are rotated, not rebuilt."""
        rotation = self.basis.truncate(keep, self.anchors)
        self.squares = rotation @ self.squares @ rotation.T
        self.loads = rotation @ self.loads
        self.observations = self.observations @ rotation.T
        self.anchors = self.anchors @ rotation.T
        self.free = self.dimension
        for factor in self.factors:
            factor.rotate(rotation)
        for samples in self.samples:
            samples.rotate(rotation)
        self.compress_terms(2 * keep)

    def compress_terms(self, most: int) -> None:
        for samples, term in zip(self.samples, self._terms, strict=True):
            samples.compress(term, self.basis.rows, most)
        self.version += 1

    def extension_cost(self, count: int) -> float:
        def orthogonalising(vectors: int, basis: GrowingBasis, size: int) -> float:
            passes = 4 * costs.product(vectors, size, basis.size) + 7 * costs.product(vectors, size, vectors)
            first_copy = 0.0 if basis.changed else 4 * costs.ENTRY * size * basis.size
            return passes + first_copy + 100 * costs.CALL + 5 * costs.VECTOR_ENTRY * vectors * size

        images, dimension = count * len(self.squares), self.dimension
        cost = orthogonalising(count, self.basis, self.size) + costs.product(images, self.size, dimension)
        cost += count * sum(4 * costs.CALL + costs.ENTRY * matrix.nnz for matrix, _ in self._full_squares)
        for factor, (rows, _) in zip(self.factors, self._groups, strict=False):
            length = self.size if isinstance(rows, slice) else len(rows)
            cost += orthogonalising(count * len(factor.parts), factor.basis, length)
        for samples, term in zip(self.samples, self._terms, strict=True):
            length, modes = term.matrix.shape[1], samples.basis.size
            cost += 300 * costs.CALL + 2 * costs.product(count, length, dimension + modes)
            if not samples.exact:
                cost += 1.5 * orthogonalising(count, samples.basis, length) + 40 * costs.dense_factorisation(
                    modes
                )
        return cost

    def lift_residuals(self, coordinates: Array) -> Array:
        return lift(self.factors, [rows for rows, _ in self._groups], coordinates, self.size)

    def coefficients(self, role: str, parameters: Mapping[str, float]) -> Array:
        return np.array([expression.scalar(parameters) for expression in self._expressions[role]])

    @cached_property
    def _expressions(self) -> dict[str, list[Expression]]:
        texts = self.operators["coefficients"]
        return {role: [Expression(text) for text in texts[role]] for role in texts}

    @property
    def parts(self) -> list[Packable]:
        return [part.snapshot() for part in self._parts]

    @parts.setter
    def parts(self, snapshots: list[Packable]) -> None:
        for part, snapshot in zip(self._parts, snapshots, strict=True):
            part.restore(snapshot)

    @property
    def _parts(self) -> Sequence[GroupFactor | TermSamples]:
        return self.factors or self.samples

    @cached_property
    def _model(self) -> Model:
        return self._load_model()

    @property
    def _terms(self) -> Sequence[Any]:
        return self._model.terms if isinstance(self._model, FormModel) else ()

    @cached_property
    def _full_squares(self) -> list[tuple[Sparse, bool]]:
        model = self._model
        parts = model.E + model.A if isinstance(model, FormModel) else ()
        return [(part.matrix, is_symmetric(part.matrix)) for part in parts]

    @cached_property
    def _groups(self) -> list[tuple[Rows, list[int]]]:
        return group_rows([matrix for matrix, _ in self._full_squares])

    def _border(self, old: int) -> None:
        """Adds the rows and columns of the basis vectors from `old` on to every projected operator."""
        rows, model = self.basis.rows, self._model
        added, dimension = rows[old:], len(rows)
        self.anchors = pad(self.anchors, (2, dimension))
        self.version += 1
        if not isinstance(model, FormModel):
            return
        images = np.empty((len(self.squares), len(added), self.size))
        for (matrix, _), image in zip(self._full_squares, images, strict=True):
            for index, vector in enumerate(added):
                image[index] = matrix @ vector
        self.squares = pad(self.squares, (len(images), dimension, dimension))
        columns = inner_products(images.reshape(-1, self.size), rows).reshape(
            len(images), len(added), dimension
        )
        for (matrix, symmetric), square, column in zip(
            self._full_squares, self.squares, columns, strict=True
        ):
            square[:, old:] = column.T
            square[old:, :old] = column[:, :old] if symmetric else (added @ matrix) @ rows[:old].T
        by_columns = np.ascontiguousarray(added.T)
        self.loads = np.vstack([self.loads, (self._load_rows @ by_columns).T])
        observed = np.array([part.matrix @ by_columns for part in model.C])
        self.observations = np.concatenate([self.observations, observed], axis=2)
        for factor, (group, _) in zip(self.factors, self._groups, strict=False):
            factor.extend(images, group, self.operators["norms"])
        for samples, term in zip(self.samples, model.terms, strict=True):
            samples.border(term, rows, old)

    @cached_property
    def _load_rows(self) -> Sparse:
        assert isinstance(self._model, FormModel)
        return load_columns(self._model).T
