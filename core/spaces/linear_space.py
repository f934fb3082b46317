"""The space of a linear model, whose residual norms need no work of size n."""

from functools import cached_property
from typing import Any, Self

from core.arrays import Array
from core.models.catalog import Model
from core.models.form import FormModel
from core.packing import Packable
from core.spaces.residual_factor import GroupFactor, Rows, group_rows, lift
from core.spaces.space import Space, load_columns

_MOST_LOAD_COLUMNS = 256  # each is a dense vector of size n in the residual factor


class LinearSpace(Space):
    companions: list[GroupFactor]

    def __init__(self, small: Packable, *loaders: Any) -> None:
        super().__init__(small, *loaders)
        self.companions = [GroupFactor(part, self._auxiliary(i)) for i, part in enumerate(small["factors"])]

    @staticmethod
    def suits(model: Model) -> bool:
        is_linear = isinstance(model, FormModel) and not model.terms
        return is_linear and load_columns(model).shape[1] <= _MOST_LOAD_COLUMNS

    @classmethod
    def empty(cls, model: Model, may_pair: bool = True) -> Self:
        space, columns = cls._without_vectors(model, may_pair), load_columns(model).T.toarray()
        space.companions = [GroupFactor.of_loads(columns[:, rows], parts) for rows, parts in space._groups]
        return space

    def lift_residuals(self, coordinates: Array) -> Array:
        """The (k, n) residuals with these coordinates in the factors' Q."""
        return lift(self.companions, [rows for rows, _ in self._groups], coordinates, self.size)

    def extension_cost(self, count: int) -> float:
        cost = super().extension_cost(count)
        for factor, (rows, _) in zip(self.companions, self._groups, strict=True):
            length = self.size if isinstance(rows, slice) else len(rows)
            cost += factor.basis.extension_cost(count * len(factor.parts), length)
        return cost

    def _stored_companions(self) -> dict[str, Packable]:
        return {"factors": [factor.small() for factor in self.companions]}

    def _border_companions(self, old: int, images: Array) -> None:
        for factor, (rows, _) in zip(self.companions, self._groups, strict=True):
            factor.extend(images, rows, self.operators["norms"])

    @cached_property
    def _groups(self) -> list[tuple[Rows, list[int]]]:
        return group_rows(self._projector.matrices)
