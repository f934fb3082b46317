"""The time scheme's own error in any run of even steps, from the states that it has reported.

Over a segment of steps the model is linearised in a small basis: E z' = J z + B u + g(t). The run itself
tells g at its steps, since its states solve the scheme. That small model is integrated exactly, under the
true inputs, and its distance from the run is the error. So a linear model's error is found however large it
is, and a nonlinear one's as far as the Jacobian at the middle of each segment holds.

E stays that of the initial state. A latent heat changes it too abruptly to be followed, and the error would
gain or lose energy at each change.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from core.accuracy.outputs import OutputTerms
from core.arrays import Array, leading_true, row_norms
from core.bases.pencil import Pencil
from core.discrete.problem import History, Problem
from core.discrete.records import Backlog, Block, lift
from core.estimates.time_error import PARTS, PartStep, means_and_rises
from core.linalg.orthogonal import GrowingBasis, inner_products
from core.linalg.paired import in_pairs, positions
from core.models.inputs import Moment
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.packing import Resumable
from core.spaces.projector import Projector
from core.spaces.quadrature_space import QuadratureSpace
from core.stepping.propagator import recurrence, weighted_inputs

_SHORTEST, _LONGEST = 4, 32  # steps in a segment. Linearising for the longest costs a tenth of taking them
_FEWEST_SEGMENTS = 8  # so that the Jacobians follow a short run too
_SEGMENT_BYTES = 64 * 2**20  # of full-order states
_LARGEST = 64  # vectors; a model with no more unknowns is not projected at all
_HARDLY = 1e-7  # of the state's motion, or of an output's size: well above any swing that is round-off
_BENT = 0.1  # of the state's motion: if a change in g causes more, the Jacobian is taken anew
_MOST_SEGMENTS = 16  # that are tried with one Jacobian
_RESOLVED = 1e-5  # of a state's motion in its segment: what the basis may lack of it


class Linearisation(NamedTuple):
    E: Array
    J: Array
    B: Array
    C: Array
    step: PartStep

    @classmethod
    def of(cls, E: Array, J: Array, B: Array, C: Array, dt: float) -> "Linearisation":
        """An infinite slope, as of sqrt at 0, is left out."""
        E, J = (np.nan_to_num(matrix, posinf=0.0, neginf=0.0) for matrix in (E, J))
        return cls(E, J, B, C, PartStep.of(E, J, np.eye(len(E)), dt))


class Rest(NamedTuple):
    """g, in two (steps, p) parts."""

    read: Array  # what the rate has beyond J z + B u, as the scheme has read it
    released: Array  # by what is stored beyond E z, on average over each step


class TimeEquation(Resumable):
    """`worst` is each output's largest error so far. It is not finite if the small model has failed."""

    saved = ("waiting", "history", "error", "worst", "motion", "step", "basis", "squares", "latest")

    def __init__(self, problem: Problem) -> None:
        self._problem, size = problem, problem.model.size
        self._fields = 1 + is_second_order(problem.model)  # positions and velocities share the basis
        longest = min(_LONGEST, _SEGMENT_BYTES // (8 * size), problem.steps // _FEWEST_SEGMENTS)
        self._length, length = max(_SHORTEST, longest), size // self._fields
        self.waiting, self.step = Backlog(), 0
        self.history = np.array(problem.initial_history()[::-1])  # (2, n), the earlier first
        self.error, self.worst = np.zeros(size), np.zeros(len(problem.output_names))
        self.motion = np.zeros(size)  # each unknown's largest distance from its initial value, as far as seen
        self.basis = GrowingBasis.of(np.eye(length) if length <= _LARGEST else np.zeros((0, length)))
        self.squares = np.zeros((2, 0, 0))  # a linear model's E and J, on the first vectors
        self._constant: Linearisation | None = None  # of those
        self.latest: tuple[Array, ...] = ()  # E, J, B and C

    def is_round_off(self, swings: Array) -> Array:
        """Which outputs only round-off moves. The matrices are looked at only for one that hardly moves."""
        problem, sizes = self._problem, np.abs(self._problem.resting_outputs) + swings
        gains = problem.system.output_norms() if isinstance(problem.system, FormSystem) else 0.0
        if (swings > _HARDLY * (gains * self.motion.max() + sizes)).all():
            return np.zeros(len(swings), bool)
        return np.asarray(swings <= OutputTerms(problem).round_off(swings, self.motion, sizes))

    def take_over(self, step: int, history: History | None, worst: Array) -> None:
        """The state's error is not handed over, so it starts from nothing again."""
        self.step, self.worst = step, worst
        self.history = np.array(history[::-1]) if history else self.history

    def add(self, block: Block, space: QuadratureSpace | None) -> None:
        """The block's coordinates may be those of a `space`, which spares the work of size n."""
        if space or len(block) >= self._length:
            self._take_waiting()
        if space:
            self._in_space(block, space)
            return
        self.waiting.append(block)
        if len(self.waiting) >= self._length or block.first + len(block) > self._problem.steps:
            self._take_waiting()

    def _in_space(self, block: Block, space: QuadratureSpace) -> None:
        problem, rows, inputs = self._problem, space.basis.rows, len(self._problem.model.input_names)
        *history, error = inner_products(np.vstack([self.history, self.error]), rows)
        states, small = np.vstack([history, block.coordinates]), space.at(problem, len(rows))
        B = (small.loads(np.eye(inputs)) - small.loads(np.zeros((1, inputs)))).T
        farthest = states[row_norms(states - states[1]).argmax()] @ rows
        self._note_motion(farthest)
        C = self._output_slopes(farthest, self._middle(len(block)), rows)
        stored = np.array([small.storage(state) for state in states if self._stores])
        while len(states) > 2:
            count = min(self._length, len(states) - 2)
            middle, moment = states[2 + count // 2], self._middle(count)
            E, J = small.mass, -small.step_matrix(middle, moment, 0.0, 1.0)
            model = Linearisation.of(E, J, B, C, problem.dt)
            moves = states[: 2 + _MOST_SEGMENTS * count] - states[1]
            rest = self._rest(model, moves, stored[-len(states) :][: len(moves)] if self._stores else None)
            count = self._holding(model, moves[2:], rest.read + rest.released, count)
            error, states = self._errors(model, moves[: 2 + count], rest, error)[-1], states[count:]
        if self.step < problem.steps:
            self.history, self.error = states[-2:] @ rows, error @ rows

    def _holding(self, model: Linearisation, states: Array, rest: Array, count: int) -> int:
        """For how many of these steps a linearisation holds that was made for the first `count`."""
        if len(rest) == count:
            return count
        fields = positions(self._fields > 1)  # velocities are in other units
        span, changes = len(rest) * self._problem.dt, rest - rest[count // 2]
        try:  # what the change in g does to the state, in one step over them all
            bent = row_norms(span * changes @ np.linalg.inv(model.E - span * model.J)[fields].T)
        except np.linalg.LinAlgError:
            return count
        moved = np.maximum.accumulate(row_norms((states - states[count // 2])[:, fields]))
        more = leading_true(bent[count:] <= _BENT * moved[count:])
        return len(rest) if count + more == len(rest) else count + more - more % count

    def _note_motion(self, state: Array) -> None:
        self.motion = np.fmax(self.motion, np.abs(state - self._problem.system.initial_state))

    def _take_waiting(self) -> None:
        """A linear model's reduced steps are taken together, however many they are."""
        while count := len(self.waiting):
            first = next(iter(self.waiting))
            is_whole = self._problem.system.linear and first.basis and len(first) == count
            blocks = self.waiting.take(count if is_whole else min(count, self._length))
            if np.isfinite(self.worst).all():
                self._in_own_basis(blocks)

    def _in_own_basis(self, blocks: Sequence[Block]) -> None:
        origin, fields, basis, (_, units) = self.history[1], self._fields, self.basis, self._scales
        if basis.size > _LARGEST:
            basis.truncate(_LARGEST // 2, (self.error / units).reshape(fields, -1) @ basis.rows.T)
            self.squares, self._constant = self.squares[:, :0, :0], None
        mix, vectors = _moves(self.history, blocks, self.error)
        middle, before, last = origin + mix[[1 + len(mix) // 2, -2, -1]] @ vectors
        coordinates = self._coordinates(vectors if np.isscalar(units) else vectors / units)
        states, model = mix @ coordinates, self._linearised(middle, self._middle(len(mix) - 2))
        stored = self._tested_storage(origin + mix @ vectors) if self._stores else None
        errors = self._errors(model, states, self._rest(model, states, stored), coordinates[-1])
        if np.isfinite(errors).all():
            used = np.vstack([values[:: 1 + len(values) // _SHORTEST] for values in (states, errors)])
            basis.note_usage(np.vstack([used[:, field::fields] for field in range(fields)]))
        self.history = np.array([before, last])
        self.error = (errors[-1].reshape(-1, fields).T @ basis.rows).ravel() * units
        self._note_motion(middle)

    @property
    def _stores(self) -> bool:
        """Whether the model has terms under d/dt."""
        return bool(getattr(self._problem.system, "storage_groups", ()))

    def _tested_storage(self, states: Array) -> Array:
        rows = in_pairs(self.basis.rows) if self._fields > 1 else self.basis.rows
        return inner_products(np.array([*map(self._problem.system.storage, states)]) * self._scales[0], rows)

    @cached_property
    def _scales(self) -> tuple[Any, Any]:
        """Factors for the equations and the unknowns, where their units differ too much to project them."""
        problem = self._problem
        if self._fields > 1 or len(self.error) <= _LARGEST or problem.round_off.imbalance == 1:
            return 1.0, 1.0
        return Pencil.of(problem).scales(problem.dt)

    def _coordinates(self, vectors: Array) -> Array:
        """Of (k, n) vectors, which the basis takes in. Positions and velocities take turns in them."""
        parts, basis = vectors.reshape(self._fields * len(vectors), -1), self.basis
        found, squares = inner_products(parts, basis.rows), row_norms(parts) ** 2
        if (squares - row_norms(found) ** 2 > (2 * _RESOLVED) ** 2 * squares).any():
            found = basis.extend(parts, _RESOLVED)
        return (
            found.reshape(len(vectors), self._fields, basis.size)
            .transpose(0, 2, 1)
            .reshape(len(vectors), self._fields * basis.size)
        )

    def _linearised(self, state: Array, moment: Moment) -> Linearisation:
        problem, system = self._problem, self._problem.system
        if self._constant and len(self._constant.E) == self._fields * self.basis.size and not self._is_bent:
            return self._constant
        rows = in_pairs(self.basis.rows) if self._fields > 1 else self.basis.rows
        tests, trials = (rows * factors for factors in self._scales)
        if system.linear:
            E, J = self.squares = self._projector.bordered(self.squares, rows)
        else:  # from matrices with the pattern of a step's, which the model may have at hand
            capacity = system.step_matrix(state, moment, 1.0, 0.0) if self._stores else system.mass
            slopes = (capacity - system.step_matrix(state, moment, 1.0, problem.dt)) / problem.dt
            E, J = (tests @ (matrix @ trials.T) for matrix in (system.mass, slopes))
        B = np.zeros((len(rows), len(moment.inputs)))
        B = system.tested_loads(tests)[0] if isinstance(system, FormSystem) else B
        found = Linearisation.of(E, J, B, self._output_slopes(state, moment, trials), problem.dt)
        self._constant = found if system.linear else None
        return found

    @cached_property
    def _projector(self) -> Projector:
        system = self._problem.system
        matrices = [system.mass, -system.step_matrix(self.error, self._middle(0), 0.0, 1.0)]
        return Projector(matrices, None if np.isscalar(self._scales[0]) else self._scales)

    @property
    def _is_bent(self) -> bool:
        """Whether an output is not linear in the state."""
        return bool(getattr(self._problem.model, "extremes", True))

    def _output_slopes(self, state: Array, moment: Moment, rows: Array) -> Array:
        system = self._problem.system
        if isinstance(system, FormSystem) and not self._is_bent:
            read = np.unique(system.C.indices)
            return np.asarray(system.C[:, read] @ rows[:, read].T)
        return np.array(
            [system.output_slopes(state, moment, index, rows) for index in range(len(self.worst))]
        )

    def _middle(self, count: int) -> Moment:
        return self._problem.inputs.at(self.step + 1 + count // 2)

    def _rest(self, model: Linearisation, states: Array, stored: Array | None) -> Rest:
        """For the next (2 + steps, p) states, and their storage if that is not E z."""
        problem, first, count = self._problem, self.step + 1, len(states) - 2
        a0, a1, a2, b0, b1 = weights = problem.grid.stencils(first, count)
        inputs = weighted_inputs(problem.inputs.window(first - 1, count + 1), weights)
        linear = states @ model.E.T
        stored = linear if stored is None else stored - stored[1]
        change = a0 * stored[2:] + a1 * stored[1:-1] + a2 * stored[:-2]
        rates = change - weighted_inputs(states[1:], weights) @ model.J.T - inputs @ model.B.T
        return Rest(rates / (b0 + b1), np.diff((linear - stored)[1:], axis=0) / problem.dt)

    def _errors(self, model: Linearisation, states: Array, rest: Rest, error: Array) -> Array:
        """(steps, p): of those states, after an earlier `error`."""
        problem, first, count = self._problem, self.step + 1, len(states) - 2
        edges = (
            _within_steps(rest.read[:count], bool(problem.grid.usual_stencil.b1))
            + rest.released[:count, None]
        )
        means, rises = (
            np.nan_to_num(part, posinf=0, neginf=0) @ model.B.T
            for part in means_and_rises(problem, first, count)
        )
        exact = model.step.over(
            states[1:-1], means + (edges[:, 1:] + edges[:, :-1]) / 2, rises + np.diff(edges, axis=1)
        )
        errors = recurrence(model.step.whole, error, exact - states[2:])
        self.worst = np.maximum(self.worst, np.abs(errors @ model.C.T).max(axis=0))
        self.step += count
        self.latest = model[:4]
        return errors


def _within_steps(values: Array, are_means: bool) -> Array:
    """(steps, 1 + PARTS, p): a parabola through the (steps, p) values, at the ends of each step's parts.

    The values are those at the steps' ends, or else the means of both ends.
    """
    slopes, bends = np.zeros((2, *values.shape))
    if len(values) > 2:
        slopes, bends[1:-1] = np.gradient(values, axis=0), np.diff(values, 2, axis=0)
    times = np.linspace(-1, 0, 1 + PARTS)[:, None] + are_means / 2
    return np.asarray(
        values[:, None] + times * slopes[:, None] + (times**2 - are_means / 4) / 2 * bends[:, None]
    )


def _moves(history: Array, blocks: Sequence[Block], error: Array) -> tuple[Array, Array]:
    """The (2 + steps, n) states less the last of the history, as a mix of vectors. The error is the last one.

    A long block of reduced steps needs no more vectors than its basis has.
    """
    origin, (first, *others) = history[1], blocks
    if others or first.basis is None or len(first) <= _LONGEST:
        vectors = np.array([*history, *(state for block in blocks for state in block.states()), error])
        vectors[:-1] -= origin
        return np.eye(len(vectors))[:-1], vectors
    shares, sizes, directions = np.linalg.svd(first.coordinates - first.coordinates[0], full_matrices=False)
    kept = sizes > _RESOLVED**2 * sizes[0]
    start, *spread = lift(np.vstack([first.coordinates[0], directions[kept]]), first.basis())
    mix = np.zeros((2 + len(first), 3 + len(spread)))
    mix[0, 0], mix[2:, 1], mix[2:, 2:-1] = 1.0, 1.0, (shares * sizes)[:, kept]
    return mix, np.array([history[0] - origin, start - origin, *spread, error])
