"""A ROM's tangent equations, and samples of its terms that serve those too."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from core.arrays import Array, pad, row_norms
from core.discrete.problem import Problem
from core.linalg.orthogonal import inner_products
from core.models.dense import DenseDynamics
from core.models.form import ROLES
from core.models.inputs import Moment
from core.models.system import FormSystem
from core.models.tangent import GroupTangent, Instants, Matrices, TangentEquations
from core.models.terms import TermGroup
from core.spaces.operators import AtParameters
from core.spaces.quadrature import REMEMBERED, GroupSampler, Quadrature
from core.spaces.quadrature_space import QuadratureSpace
from core.spaces.space import Space

_NUDGE = 1e-7  # of the state, by which an extreme is differenced. That is exact until another row overtakes


class _ByParameter(AtParameters):
    """The derivatives of the operators."""

    def __init__(self, space: Space, parameters: Mapping[str, float], name: str) -> None:
        self._space, self._weights = space, {r: space.coefficients(r, parameters, name) for r in ROLES}


class SmallTangent:
    """The tangent equations of a ROM on its first `size` coordinates, by the parameters `names`."""

    def __init__(self, space: QuadratureSpace, problem: Problem, size: int, names: Sequence[str]) -> None:
        self._space, self.size, parameters = space, size, problem.parameters
        dynamics, system, inputs = space.at(problem, size), problem.system, problem.model.input_names
        assert isinstance(dynamics, DenseDynamics) and isinstance(system, FormSystem)
        tests = space.basis.rows[:size][space.acts]
        sources = [
            TermGroup([dataclasses.replace(term, matrix=tests @ term.matrix)], parameters, inputs)
            for group in system.groups
            for term in group.terms
            if not term.arguments and (group.inputs or term.expression.names & {*names})
        ]
        self.equations = TangentEquations(
            dynamics,
            self._matrices(AtParameters(space, parameters))._replace(E=dynamics.E, A=dynamics.A),
            [self._matrices(_ByParameter(space, parameters, name)) for name in names],
            [GroupTangent(group, names, parameters, inputs) for group in [*dynamics.groups, *sources]],
            space.reads,
            space.acts,
        )

    def outputs(self, states: Array, tangents: Array, at: Instants) -> Array:
        """(k, P, outputs), from the (k, p) states and their (k, P, p) tangents."""
        space, moved = self._space, tangents[:, :, : self.size] @ self.equations.matrices.C.T
        for index, own in enumerate(tangents.swapaxes(0, 1) if space.extreme_outputs else ()):
            nudge = _NUDGE * (row_norms(states).max() or 1.0) / (row_norms(own).max() or 1.0)
            ahead, behind = (space.extremes(states + sign * nudge * own) for sign in (1, -1))
            moved[:, index, space.extreme_outputs] = (ahead - behind) / (2 * nudge)
        return self.equations.outputs(states[:, : self.size], moved, at)

    def _matrices(self, at: AtParameters) -> Matrices:
        C, D = at.output_matrices()
        return Matrices(*at.galerkin(self.size).leading(self.size), C[:, : self.size], D)


class _KnownTangents(NamedTuple):
    """A state at which the terms' tangents were evaluated in full."""

    coordinates: Array  # (1 + P, p): the state, and its tangents
    at: Instants
    forces: Array  # (P, n): F times the remainders' tangents


class TangentSampler(GroupSampler):
    """Its weights make the sum exact for the remainder's derivatives too, by the parameters `names`.

    A parameter can move a term in a way that no state of the run does.
    """

    def __init__(self, group: TermGroup, moment: Moment, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(group, problem.system.initial_state, moment)
        self._about = names, problem.parameters, problem.model.input_names
        self._whole, self._tangents = GroupTangent(group, *self._about), list[_KnownTangents]()

    def learn_tangents(self, coordinates: Array, rows: Array, at: Instants) -> None:
        """From (k, 1 + P, p) states with their tangents, in the (p, n) basis."""
        squares = np.zeros((coordinates.shape[1] - 1, *self._squares.shape))
        for index, own in enumerate(coordinates):
            remainders = self._moves(self._whole, own @ rows, at.part([index]), slice(None))
            if np.isfinite(remainders).all():
                squares += np.square(remainders).swapaxes(0, 1)
                self._tangents.append(_KnownTangents(own, at.part([index]), self._whole.spread(remainders)))
        self._tangents = self._tangents[-REMEMBERED // 2 :]
        shares = squares / (squares.sum(axis=(1, 2), keepdims=True) + 1e-300)
        self._squares += (self._squares.sum() or 1.0) * shares.mean(axis=0)

    def _examples(
        self, plain: Quadrature, tests: Array, coordinates: Array, reads: slice
    ) -> tuple[Array, Array]:
        remainders, exact = super()._examples(plain, tests, coordinates, reads)
        if not self._tangents:
            return remainders, exact
        terms = plain.terms(self.group, len(tests), plain.arguments.shape[2])
        small, size = GroupTangent(TermGroup(terms, *self._about[1:]), *self._about), coordinates.shape[1]
        moves = np.array(  # (known, terms, P, s)
            [
                self._moves(small, pad(own, (len(own), size))[:, reads], at, plain.points)
                for own, at, _ in self._tangents
            ]
        )
        forces = np.array([inner_products(known.forces, tests) for known in self._tangents])
        # Parameters have units of their own, so each is made to count as much as the states.
        scales = ((np.abs(remainders).max() or 1.0) / (np.abs(moves).max(axis=(0, 1, 3)) + 1e-300))[:, None]
        more = np.concatenate(list(moves * scales), axis=1)
        return np.concatenate([remainders, more], axis=1), np.vstack([exact, *(forces * scales)])

    def _moves(self, group: GroupTangent, vectors: Array, at: Instants, points: Array | slice) -> Array:
        """(terms, P, points): the remainder's derivatives, for a state and its tangents as (1 + P, n)."""
        by_argument, by_variable = group.slopes(vectors[:1], at)
        bent = [own[0] - first[points] for own, first in zip(by_argument, self.slopes, strict=True)]
        moves = np.array(group.moved(bent, vectors[1:]))
        for chain, values in by_variable:
            moves += chain.T * np.array(values)
        return moves
