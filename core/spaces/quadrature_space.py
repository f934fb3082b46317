"""A space with nested levels and sampled terms, which gives a small model at any parameters."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from core.arrays import Array, pad
from core.discrete.problem import Problem
from core.linalg.orthogonal import GrowingBasis
from core.linalg.paired import VELOCITIES, positions
from core.models.catalog import Model
from core.models.dense import DenseDynamics, ProjectedDynamics, SmallDynamics
from core.models.form import FormModel
from core.models.inputs import Moment
from core.models.system import FormSystem
from core.models.terms import TermGroup
from core.packing import Packable
from core.spaces.operators import AtParameters
from core.spaces.projector import Projector
from core.spaces.quadrature import REMEMBERED, GroupSampler, Quadrature
from core.spaces.space import Space

_ROUND_OFF = 1e-12  # of a state: what it may lack of lying in the basis
_KEPT_LEVELS = 3  # in a compression. They hold the dual's blocks, which no run uses
_GROUPS_IN_FULL = 3  # more of them share the points of so many: each, as a material's, is a smaller part
_SKETCH = 8  # random directions, which give each point's leverage to about a quarter


class QuadratureSpace(Space):
    """`levels` are the sizes of the leading parts that are ROMs too.

    The terms are `quadratures`, plus the `linearised` (p, p + 1) matrix times the coordinates and 1.
    Storage terms have the (p, p) `capacity` in its place, as schemes cancel their constant part.
    `visited` are the coordinates and moments of the states that they were last fitted to.
    """

    def __init__(self, small: Packable, *loaders: Any) -> None:
        super().__init__(small, *loaders)
        own = small.get("quadrature", {})
        self.levels: list[int] = list(own.get("levels", ()))
        self.quadratures = [Quadrature(*parts) for parts in own.get("groups", ())]
        self.linearised: Array = own.get("linearised", np.zeros((0, 1)))
        self.capacity: Array | None = own.get("capacity")
        self.visited: list[tuple[Array, Moment]] = [(z, Moment(*at)) for z, at in own.get("visited", ())]

    @classmethod
    def empty(cls, model: Model) -> Self:
        return cls._without_vectors(model, True)

    @property
    def is_ready(self) -> bool:
        """It has levels, and samples for all its vectors."""
        return bool(self.levels) and len(self.linearised) == self.dimension

    @property
    def points(self) -> int:
        return sum(len(quadrature.points) for quadrature in self.quadratures)

    @property
    def is_sampled(self) -> bool:
        """Until it has been run once, a long term has no points, and the ROM holds only its linearisation."""
        return all(len(quadrature.points) for quadrature in self.quadratures)

    def take_in(self, states: Array, initial: Array) -> Array:
        """Adds the (k, n) states and the initial one, and returns the (k, p) coordinates of the former."""
        coordinates = self.extend(np.vstack([initial, states]), _ROUND_OFF)
        self.anchors = np.array([coordinates[0], 0 * coordinates[0]])
        return coordinates[1:]

    def note_run(self, states: Array) -> None:
        """The directions that runs use most are those that `shrink` keeps."""
        self.basis.note_usage((states - self.anchors[0])[:: 1 + len(states) // REMEMBERED])

    def shrink(self, vectors: int, protected: Array) -> Array:
        """To the first levels, the (k, p) `protected`, and the most used directions. Returns the rotation."""
        each, first = self.basis.rows_per_vector, self.levels[:_KEPT_LEVELS]
        kept = GrowingBasis.of(np.eye(self.dimension // each)[: first[-1] // each])
        kept.extend(
            np.vstack([self.anchors, protected])
            .reshape(-1, kept.rows.shape[1], each)
            .transpose(0, 2, 1)
            .reshape(-1, kept.rows.shape[1]),
            _ROUND_OFF,
        )
        for direction in self.basis.ranking(self.dimension)[::each, ::each]:
            if kept.size < vectors:
                kept.extend(direction[None], 1e-6)
        rotation, anchors = np.kron(kept.rows, np.eye(each)), self.anchors
        self.visited = [(pad(own, anchors[0].shape) @ rotation.T, at) for own, at in self.visited]
        self.adopt(rotation @ self.basis.rows, self.basis.usage_factor() @ rotation.T)
        self.anchors = anchors @ rotation.T
        self.levels = sorted({*first, *(each * int(share * kept.size) for share in (0.7, 0.85, 1.0))})
        return rotation

    def end_level(self) -> None:
        self.levels = sorted({*self.levels, self.dimension} - {0})

    def at(self, problem: Problem, size: int) -> SmallDynamics:
        """The ROM on the first `size` coordinates. Its load leaves out the terms with no arguments."""
        system = problem.system
        if not isinstance(system, FormSystem):
            return ProjectedDynamics(system, self.basis.rows[:size])
        E, A, B, c = AtParameters(self, problem.parameters).galerkin(size).leading(size)
        A, c = A + self.linearised[:size, :size], c + self.linearised[:size, -1]
        E = E.copy() if self.capacity is None else E + self.capacity[:size, :size]
        reads, acts = self.reads, self.acts
        counts = len(range(size)[acts]), len(range(size)[reads])
        terms = [
            term
            for group, quadrature in zip(system.state_groups, self.quadratures, strict=True)
            if len(quadrature.points)
            for term in quadrature.terms(group, *counts)
        ]
        names = problem.model.input_names
        return DenseDynamics(
            (E, A, B, c), terms, problem.parameters, names, reads, acts, self.anchors[0, :size]
        )

    @property
    def acts(self) -> slice:
        """The equations that terms act on."""
        return VELOCITIES if self.is_paired else slice(None)

    @property
    def reads(self) -> slice:
        """The coordinates that they read."""
        terms = self._model.terms if self.is_paired and isinstance(self._model, FormModel) else ()
        last = max((G.indices.max(initial=0) for term in terms for G in term.arguments.values()), default=0)
        return positions(self.is_paired and last < self.size // 2)

    def take_samples(self, quadratures: list[Quadrature], linearised: Array, capacity: Array | None) -> None:
        self.quadratures, self.linearised, self.capacity = quadratures, linearised, capacity
        self.version += 1

    def visit(self, coordinates: Array, moments: Sequence[Moment]) -> None:
        self.visited = [*self.visited, *zip(coordinates, moments, strict=True)][-REMEMBERED:]

    def _stored_companions(self) -> dict[str, Packable]:
        own = {name: getattr(self, name) for name in ("levels", "linearised", "capacity", "visited")}
        return {"quadrature": {**own, "groups": self.quadratures}}


class Sampler:
    """Fits a space's quadratures to a problem, again and again as the space grows.

    `samplers` are those of the groups of terms, if they are not the usual ones.
    """

    def __init__(
        self, space: QuadratureSpace, problem: Problem, step: float, samplers: Sequence[GroupSampler] = ()
    ) -> None:
        self._space, self._problem, self._step = space, problem, step
        system, moment = problem.system, problem.inputs.at(1)
        groups = system.state_groups if isinstance(system, FormSystem) else ()
        self._samplers = samplers or [GroupSampler(group, system.initial_state, moment) for group in groups]
        slopes = []
        if isinstance(system, FormSystem):
            slopes = [system.initial_slopes(moment), *[system.initial_capacity][: len(system.storage_groups)]]
        self._slopes = Projector(slopes)
        self._squares = np.zeros((len(self._slopes.matrices), 0, 0))
        if space.visited:
            self._learn(*zip(*space.visited, strict=True))

    def learn(self, coordinates: Array, moments: Sequence[Moment]) -> None:
        """Evaluates the terms in full, at these (k, p) coordinates."""
        self._space.visit(coordinates, moments)
        self._learn(list(coordinates), moments)

    def _learn(self, coordinates: Sequence[Array], moments: Sequence[Moment]) -> None:
        if self._samplers:
            padded = np.array([pad(own, (self._space.dimension,)) for own in coordinates])
            states = padded @ self._space.basis.rows
            for sampler in self._samplers:
                sampler.learn(padded, states, moments)

    def resample(self, count: float) -> None:
        """With about `count` points for each group, or fewer where there are many groups."""
        space, problem = self._space, self._problem
        rows, size = space.basis.rows, space.dimension
        if not self._samplers:
            space.take_samples([], np.zeros((size, size + 1)), None)
            return
        self._squares = self._slopes.bordered(self._squares, rows)
        count *= min(1.0, _GROUPS_IN_FULL / len(self._samplers))
        reads, acts, sketch = space.reads, space.acts, self._sketch()
        quadratures = [sampler.sampled(rows[acts], rows, reads, sketch, count) for sampler in self._samplers]
        parts = pad(self._squares, (len(self._squares), size, size + 1))  # of the drift, and of any storage
        for sampler, quadrature in zip(self._samplers, quadratures, strict=True):
            points, terms = quadrature.points, quadrature.terms(sampler.group, size, size)
            linearised = parts[int(sampler.group.is_storage)]
            linearised[:, -1] += rows @ sampler.group.combine(sampler.values)
            if len(points):
                small = TermGroup(terms, problem.parameters, problem.model.input_names)
                slopes = [slope[points] for slope in sampler.slopes]
                linearised[:, :-1][acts, reads] -= small.dense_jacobian(slopes)
                for spread, values in zip(quadrature.spreads, sampler.values, strict=True):
                    linearised[acts, -1] -= spread @ values[points]
        parts[0, :, -1] -= parts[0, :, :-1] @ (rows @ problem.system.initial_state)
        space.take_samples(quadratures, parts[0], parts[1, :, :-1] if len(parts) > 1 else None)

    def _sketch(self) -> Array:
        """(n, k): random mixes of the equations, in units that make a long step's matrix the identity."""
        space, acts, step = self._space, self._space.acts, self._step
        operators = AtParameters(space, self._problem.parameters).galerkin(space.dimension)
        operators = operators._replace(
            E=operators.E + sum(self._squares[1:]), A=operators.A + self._squares[0]
        )
        matrix = operators.weighted(float(step > 0), step or 1.0)
        _, values, directions = np.linalg.svd(np.linalg.pinv(matrix)[acts, acts])
        mixes = np.random.default_rng(0).standard_normal((_SKETCH, len(values))) * np.sqrt(values)
        return np.ascontiguousarray((mixes @ directions @ space.basis.rows[acts]).T)
