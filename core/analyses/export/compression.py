"""Small ROMs on the leading POD modes of the trials' states."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from core.analyses.export.small_rom import Peak, SmallRom
from core.analyses.export.stored import LEAST_SWING
from core.analyses.export.trials import Snapshots
from core.arrays import Array, norm, pad, row_norms
from core.bases.krylov import long_step
from core.discrete.problem import Problem
from core.linalg.orthogonal import inner_products
from core.models.catalog import pinned_shapes
from core.models.form import Affine, FormModel, Part, Term, affine, csr
from core.models.inputs import Moment
from core.models.system import FormSystem
from core.models.terms import TermGroup
from core.spaces.quadrature import GroupSampler
from core.spaces.quadrature_space import QuadratureSpace, Sampler

_NOISE = 1e-7  # of a trial's motion: what its states may lack of lying in the span
_DEPENDENT = 1e-9  # a mode that adds less than this share of itself is dropped
_FIRST_ORDER, _GROWTH = 4, 1.2  # of the orders that are tried; each costs a few small runs
_FITTED = 256  # states at which the sampled terms are made exact, as far as they fit in
_FITTED_ENTRIES = 2**26  # half a gigabyte
_PEAK_ROWS = 500  # of an extreme output, which then costs about as much as one sampled term


class Modes:
    """Gathers snapshots of the `central` problem's model. `varied` are the names of their parameters."""

    def __init__(self, central: Problem, varied: Sequence[str], largest: int) -> None:
        assert isinstance(central.model, FormModel)
        self.central, self.model, self.varied, self._largest = central, central.model, varied, largest
        self._span = QuadratureSpace.empty(self.model).basis
        self._coordinates, self._moments = np.zeros((0, 0)), list[Moment]()
        self._farthest = _NOISE * norm(central.system.initial_state) + 1e-300
        self._peaks = [Counter[int]() for _ in self.model.extremes]

    def add(self, snapshots: Snapshots) -> None:
        """Each trial counts alike, unless it hardly moves: its states may then be round-off."""
        span, moves = self._span, snapshots.states - self.central.system.initial_state
        sizes = row_norms(moves)
        self._farthest = max(self._farthest, sizes.max())
        shares = sizes / max(sizes.max(), LEAST_SWING * self._farthest)
        coordinates = span.extend(moves, _NOISE / shares.clip(_NOISE))
        span.note_usage(coordinates[shares > 0], shares[shares > 0])
        self._coordinates = np.vstack([pad(self._coordinates, (len(self._moments), span.size)), coordinates])
        self._moments += snapshots.moments
        if span.size > 2 * (most := self._largest * span.rows_per_vector):
            self._coordinates = self._coordinates @ span.truncate(3 * most // 4 * 2).T
        for counter, extreme in zip(self._peaks, self.model.extremes, strict=True):
            counter.update(extreme.row_in(state) for state in snapshots.states)

    def projections(self, least: int) -> Iterator["Projection"]:
        """On ever more modes, from so many on. Each is spoilt by the next."""
        span, space, each = self._span, QuadratureSpace.empty(self.model), self._span.rows_per_vector
        first = self.central.system.initial_state
        if len(pinned := pinned_shapes(self.model)):
            space.extend(pinned, _DEPENDENT)
        space.take_in(first[None], first)
        ranking = span.ranking(span.size)[::each] if span.size else np.zeros((0, 0))
        most, order, done = min(len(ranking), self._largest), max(least, _FIRST_ORDER), 0
        count = min(_FITTED, len(self._moments), _FITTED_ENTRIES // self.model.size)
        fitted = np.random.default_rng(0).choice(len(self._moments), count, replace=False)
        sampler = Sampler(
            space, self.central, long_step(self.central, space.is_paired), self._samplers(count)
        )
        while not done or done < most:
            if len(added := ranking[done : min(order, most)]):
                space.extend(added @ span.rows, _DEPENDENT)
            if not space.dimension:  # nothing has moved from a state of zeros
                space.extend(np.ones((1, self.model.size)), _DEPENDENT)
            moves = self._coordinates[fitted] @ inner_products(span.rows, space.basis.rows)
            sampler.learn(space.anchors[0] + moves, [self._moments[index] for index in fitted])
            yield Projection(self, space, sampler, order)
            done, order = order, max(order + 2, round(_GROWTH * order))

    def _samplers(self, remembered: int) -> list[GroupSampler]:
        """They read the varied parameters as more inputs, and so are fitted across their ranges."""
        system, parameters = self.central.system, self.central.parameters
        assert isinstance(system, FormSystem)
        fixed = {name: value for name, value in parameters.items() if name not in self.varied}
        (time, inputs), names = self.central.inputs.at(1), [*self.model.input_names, *self.varied]
        moment = Moment(time, np.append(inputs, [parameters[name] for name in self.varied]))
        groups = [TermGroup(group.terms, fixed, names) for group in system.state_groups]
        return [GroupSampler(group, system.initial_state, moment, remembered) for group in groups]

    def peak_rows(self) -> list[Array]:
        """For each extreme output, the rows where it may lie, the likeliest first."""
        found = []
        for counter, extreme in zip(self._peaks, self.model.extremes, strict=True):
            seen = [row for row, _ in counter.most_common(_PEAK_ROWS)]
            others = np.setdiff1d(extreme.rows, seen) if len(extreme.rows) <= _PEAK_ROWS else seen[:0]
            found.append(np.array([*seen, *others]))
        return found


class Projection:
    """The model on `order` modes."""

    def __init__(self, modes: Modes, space: QuadratureSpace, sampler: Sampler, order: int) -> None:
        self._modes, self._space, self._sampler, self.order = modes, space, sampler, order
        self._model, self._central = modes.model, modes.central

    def rom(self, points_a_vector: float) -> SmallRom:
        model, space, spec = self._model, self._space, self._central.spec
        self._sampler.resample(points_a_vector * space.vectors(space.dimension))
        rows, inputs = space.basis.rows, len(model.input_names)
        peaks = tuple(
            Peak(extreme.output, np.ascontiguousarray(rows[:, own].T), extreme.sign)
            for extreme, own in zip(model.extremes, self._modes.peak_rows(), strict=True)
        )
        loads = np.hsplit(space.loads, np.cumsum([inputs] * len(model.B) + [1] * len(model.c)))
        masses, rates = np.split(space.squares, [len(model.E)])
        small = FormModel(
            E=_parts(model.E, masses, space.capacity),
            A=_parts(model.A, rates, space.linearised[:, :-1]),
            B=_parts(model.B, loads[: len(model.B)]),
            c=_parts(model.c, loads[len(model.B) : -1], space.linearised[:, -1:]),
            C=_parts(model.C, space.observations),
            D=model.D,
            terms=(*self._sampled_terms(), *self._sources()),
            initial_state=space.anchors[0].copy(),
            input_names=model.input_names,
            output_names=model.output_names,
            parameters=spec.parameters,
            tables=model.tables,
            prescribed=None if model.prescribed is None else csr(rows @ model.prescribed),
        )
        first = np.nan_to_num(self._central.inputs.at(0).inputs, posinf=0.0, neginf=0.0)
        return SmallRom(small, peaks, first, space.is_paired, spec.initial_state == "steady")

    def _sampled_terms(self) -> Iterator[Term]:
        space, system, unit = self._space, self._central.system, np.eye(self._space.dimension)
        assert isinstance(system, FormSystem)
        for group, quadrature in zip(system.state_groups, space.quadratures, strict=True):
            for term in quadrature.terms(group, len(unit), len(unit)) if len(quadrature.points) else ():
                arguments = {name: csr(G @ unit[space.reads]) for name, G in term.arguments.items()}
                yield replace(term, matrix=csr(unit[:, space.acts] @ term.matrix), arguments=arguments)

    def _sources(self) -> Iterator[Term]:
        """Terms that read no state are kept whole. Points with the same fixed vectors become one."""
        for term in self._model.terms:
            if not term.arguments:
                length = term.matrix.shape[1]
                table = np.array([np.zeros(length), *term.vectors.values()])
                distinct, places = np.unique(table, axis=1, return_inverse=True)
                merging = sp.csr_array((np.ones(length), (np.arange(length), places.ravel())))
                matrix = csr(self._space.basis.rows @ (term.matrix @ merging))
                yield Term(matrix, term.expression, {}, dict(zip(term.vectors, distinct[1:], strict=True)))


def _parts(full: Affine, matrices: Sequence[Array] | Array, more: Array | None = None) -> Affine:
    parts = tuple(Part(csr(matrix), part.coefficient) for part, matrix in zip(full, matrices, strict=True))
    return parts + (affine(more) if more is not None and more.any() else ())
