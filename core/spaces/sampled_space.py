"""The space of a model whose residuals are evaluated in full, with samples of any terms that it has."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from core.arrays import Array
from core.linalg import costs
from core.linalg.orthogonal import GrowingBasis
from core.models.catalog import Model
from core.models.form import FormModel, Term
from core.packing import Packable
from core.spaces.sampling import TermSamples
from core.spaces.space import Space


class SampledSpace(Space):
    companions: list[TermSamples]

    def __init__(self, small: Packable, *loaders: Any) -> None:
        super().__init__(small, *loaders)
        self.companions = [TermSamples(part, self._auxiliary(i)) for i, part in enumerate(small["samples"])]

    @classmethod
    def empty(cls, model: Model, collateral: Sequence[GrowingBasis | None], may_pair: bool = True) -> Self:
        """`collateral` has a basis for the values of each term, or None to keep all its rows."""
        space = cls._without_vectors(model, may_pair)
        terms = model.terms if isinstance(model, FormModel) else ()
        space.companions = [TermSamples.of(*pair) for pair in zip(terms, collateral, strict=True)]
        return space

    def sampled_terms(self) -> Iterator[tuple[TermSamples, Term]]:
        terms = self._model.terms if isinstance(self._model, FormModel) else ()
        return zip(self.companions, terms, strict=True)

    def learn_terms(self, values: Callable[[], Sequence[Array]], drop: float) -> None:
        if all(samples.exact for samples in self.companions):
            return
        for (samples, term), rows in zip(self.sampled_terms(), values(), strict=True):
            samples.learn(term, self.basis.rows, rows, drop)
        self.version += 1

    def compress_terms(self, most: int) -> None:
        for samples, term in self.sampled_terms():
            samples.compress(term, self.basis.rows, most)
        super().compress_terms(most)

    def extension_cost(self, count: int) -> float:
        cost = super().extension_cost(count)
        for samples, term in self.sampled_terms():
            length, modes = term.matrix.shape[1], samples.basis.size
            cost += 300 * costs.CALL + 2 * costs.product(count, length, self.dimension + modes)
            if not samples.exact:  # new modes, their pivots, and the fit's pseudo-inverse
                cost += 1.5 * samples.basis.extension_cost(count, length)
                cost += 40 * costs.dense_factorisation(modes)
        return cost

    def _stored_companions(self) -> dict[str, Packable]:
        return {"samples": [samples.small() for samples in self.companions]}

    def _border_companions(self, old: int, images: Array) -> None:
        for samples, term in self.sampled_terms():
            samples.border(term, self.basis.rows, old)
