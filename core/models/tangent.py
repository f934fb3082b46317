"""The model form, differentiated by parameters. With s = dx/dmu for each of P parameters,

    d/dt (dstorage/dx s + dstorage/dmu) = df/dx s + df/dmu + df/du du/dmu.

These tangent equations are linear in s. Their matrices may be full-order, or a ROM's.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array
from core.models.form import ROLES, Affine, FormModel, Part, Term
from core.models.system import FormDynamics, FormSystem
from core.models.terms import TermGroup

_ALL = slice(None)


class Instants(NamedTuple):
    """Of k steps."""

    times: Array  # (k,)
    inputs: Array  # (k, m)
    input_slopes: Array  # (k, P, m): their derivatives by the parameters

    def part(self, chosen: Any) -> "Instants":
        return Instants(*(values[chosen] for values in self))


class Matrices(NamedTuple):
    """A model's linear part, or its derivative by a parameter. They may be sparse."""

    E: Any
    A: Any
    B: Any
    c: Array
    C: Any
    D: Array

    @classmethod
    def of(cls, system: FormSystem) -> "Matrices":
        loads = system.plain_loads()
        return cls(system.E, system.A, loads[:, :-1], loads[:, -1], system.C, system.feedthrough)


class GroupSlopes(NamedTuple):
    """The derivatives of a group's phi at k states."""

    by_argument: list[Array]  # (k, m) for each link
    by_variable: list[tuple[Array, list[Array]]]  # a variable's own (k, P) slopes, and (k, m) for each term


class GroupTangent:
    """The derivatives of a group of terms: by its arguments, by the parameters `names`, and by its inputs."""

    def __init__(
        self, group: TermGroup, names: Sequence[str], parameters: Mapping[str, float], inputs: Sequence[str]
    ) -> None:
        self.group, self._count = group, len(names)
        variables = [*enumerate(names), *((len(names) + at, inputs[at]) for at in group.inputs)]
        read = {
            place: name for place, name in variables if any(name in t.expression.names for t in group.terms)
        }
        derived = [_differentiated(term, name) for term in group.terms for name in term.arguments]
        derived += [_differentiated(term, name) for name in read.values() for term in group.terms]
        # In one program, they share what they have in common.
        self._places, self._all = list(read), TermGroup(derived or group.terms, parameters, inputs)
        self._program = self._all.program(self._all.vectors)

    @property
    def is_needed(self) -> bool:
        return bool(self.group.arguments or self._places)

    def slopes(self, states: Array, at: Instants) -> GroupSlopes:
        """At the (k, n) states."""
        group, count = self.group, len(states)
        arguments = [_times(matrix, states) for matrix in group.arguments]
        found = self._program(*arguments, at.times[:, None], *at.inputs.T[self._all.inputs, :, None])
        values = (np.broadcast_to(_finite(own), (count, group.length)) for own in found)
        units = np.broadcast_to(np.eye(self._count), (count, self._count, self._count))
        chains, by_argument = (
            np.concatenate([units, at.input_slopes], axis=2),
            [next(values) for _ in group.links],
        )
        by_variable = [(chains[:, :, place], [next(values) for _ in group.terms]) for place in self._places]
        return GroupSlopes(by_argument, [pair for pair in by_variable if pair[0].any()])

    def moved(self, by_argument: Sequence[Array], tangents: Array) -> list[Any]:
        """How each term's phi moves, as (P, m), along the (P, n) tangents with one state's (m,) slopes."""
        gathered = [_times(matrix, tangents) for matrix in self.group.arguments]
        moves: list[Any] = [None] * len(self.group.terms)
        for (term, argument), slope in zip(self.group.links, by_argument, strict=True):
            move = slope * gathered[argument]
            moves[term] = move if moves[term] is None else moves[term] + move
        return moves

    def spread(self, values: Sequence[Array] | Array) -> Array:
        """sum F phi, for each term's (k, m) values."""
        first, *others = (
            _times(term.matrix, own) for own, term in zip(values, self.group.terms, strict=True)
        )
        return np.asarray(sum(others, first))


class Side(NamedTuple):
    """The tangent of the storage or of the rate, at k states. It is `offsets` plus `along`."""

    matrix: Any
    offsets: Array  # (k, P, n): the derivative by the parameters, at a fixed state
    groups: list[tuple[GroupTangent, list[Array]]]
    reads: slice
    acts: slice

    def along(self, index: int, tangents: Array) -> Array:
        """(P, n): the derivative by the state at one of the k states, times the (P, n) tangents."""
        value = _times(self.matrix, tangents)
        for group, slopes in self.groups:
            moves = group.moved([slope[index] for slope in slopes], tangents[:, self.reads])
            value[:, self.acts] += group.spread(moves)
        return value

    def __call__(self, index: int, tangents: Array) -> Array:
        return np.asarray(self.along(index, tangents) + self.offsets[index])


class TangentEquations(NamedTuple):
    """`slopes` are the derivatives of the `matrices`. The terms read and act as in `DenseDynamics`."""

    dynamics: FormDynamics
    matrices: Matrices
    slopes: Sequence[Matrices]
    groups: Sequence[GroupTangent]
    reads: slice = _ALL
    acts: slice = _ALL

    @classmethod
    def of(
        cls, model: FormModel, system: FormSystem, names: Sequence[str], parameters: Mapping[str, float]
    ) -> "TangentEquations":
        """Those of the full model."""
        slopes = [Matrices.of(FormSystem(_linear_part_by(model, name), parameters)) for name in names]
        groups = [GroupTangent(group, names, parameters, model.input_names) for group in system.groups]
        return cls(system, Matrices.of(system), slopes, groups)

    def storage(self, states: Array, at: Instants) -> Side:
        """At the (k, n) states."""
        offsets = np.stack([_times(slope.E, states) for slope in self.slopes], axis=1)
        return self._side(self.matrices.E, offsets, True, states, at)

    def rate(self, states: Array, at: Instants) -> Side:
        offsets = np.stack(
            [_times(own.A, states) + at.inputs @ own.B.T + own.c for own in self.slopes], axis=1
        )
        if at.input_slopes.any():
            offsets += at.input_slopes @ self.matrices.B.T
        return self._side(self.matrices.A, offsets, False, states, at)

    def outputs(self, states: Array, moved: Array, at: Instants) -> Array:
        """(k, P, outputs), where the tangents alone have `moved` the outputs by so much."""
        offsets = np.stack([_times(own.C, states) + at.inputs @ own.D.T for own in self.slopes], axis=1)
        return np.asarray(moved + offsets + at.input_slopes @ self.matrices.D.T)

    def _side(self, matrix: Any, offsets: Array, is_storage: bool, states: Array, at: Instants) -> Side:
        groups = []
        for group in (
            group for group in self.groups if group.is_needed and group.group.is_storage == is_storage
        ):
            by_argument, by_variable = group.slopes(states[:, self.reads], at)
            for chain, values in by_variable:
                offsets[:, :, self.acts] += chain[:, :, None] * group.spread(values)[:, None]
            groups += [(group, by_argument)] if by_argument else []
        return Side(matrix, offsets, groups, self.reads, self.acts)


def _linear_part_by(model: FormModel, name: str) -> FormModel:
    def differentiated(parts: Affine) -> Affine:
        own = (part for part in parts if name in part.coefficient.names)
        return tuple(Part(part.matrix, part.coefficient.derivative(name)) for part in own)

    roles: dict[str, Any] = {role: differentiated(getattr(model, role)) for role in ROLES}
    return dataclasses.replace(model, **roles, terms=())


def _times(matrix: Any, rows: Array) -> Array:
    """rows @ matrix.T, for which SciPy would make a new matrix."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(rows @ matrix.T)
    return np.array([matrix @ row for row in rows]) if matrix.nnz else np.zeros((len(rows), matrix.shape[0]))


def _differentiated(term: Term, name: str) -> Term:
    return dataclasses.replace(term, expression=term.expression.derivative(name))


def _finite(values: Any) -> Any:
    """A slope such as that of a square root at 0 is left out, as it is in Newton's method."""
    return values if np.isfinite(np.sum(values)) else np.nan_to_num(values, posinf=0.0, neginf=0.0)
