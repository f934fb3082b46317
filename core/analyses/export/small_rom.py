"""A nonlinear or parametric export: the model form on a few coordinates, with what it was checked for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array, leading_true
from core.discrete.problem import Problem
from core.models.dense import DenseDynamics
from core.models.form import FormModel, Term, combine
from core.models.inputs import Moment
from core.specs.problem import ProblemSpec, TimeSpec
from core.stepping.small_newton import SmallNewton

_NEWTON_SHARE = 0.003  # of the tolerance


class Peak(NamedTuple):
    """An output that is the largest entry of `rows` times the state, or with a `sign` of -1 the least."""

    output: int
    rows: Array
    sign: int


@dataclass(frozen=True)
class SmallRom:
    """The `model` starts at its initial state under the `inputs`. Rows of C that are `peaks` are replaced."""

    model: FormModel
    peaks: tuple[Peak, ...]
    inputs: Array
    is_paired: bool = False  # positions and velocities take turns among its coordinates
    starts_steady: bool = False  # at whatever parameters and inputs it is started with

    @property
    def reads_time(self) -> bool:
        return any("t" in term.expression.names for term in self.model.terms)

    def to_packable(self) -> dict[str, Any]:
        return {**vars(self), "model": self.model.to_packable(), "peaks": [tuple(own) for own in self.peaks]}

    @classmethod
    def from_packable(cls, stored: dict[str, Any]) -> "SmallRom":
        model, peaks = FormModel.from_packable(stored["model"]), tuple(Peak(*own) for own in stored["peaks"])
        return cls(**{**stored, "model": model, "peaks": peaks})


class SmallRun:
    """A small ROM at a spec's parameters and inputs. The `tolerance` is a share of the swings."""

    def __init__(self, rom: SmallRom, spec: ProblemSpec, tolerance: float) -> None:
        self._rom, self._accuracy, model = rom, _NEWTON_SHARE * tolerance, rom.model
        self._problem = Problem(spec, lambda: model)
        self._system = system = self._problem.system
        size, inputs = model.size, len(model.input_names)
        E, A, B, c, self._C, self._D = (
            combine(getattr(model, role), spec.parameters, shape).toarray()
            for role, shape in {
                "E": (size, size),
                "A": (size, size),
                "B": (size, inputs),
                "c": (size, 1),
                "C": (len(model.output_names), size),
                "D": (len(model.output_names), inputs),
            }.items()
        )
        terms = [_dense(term) for term in model.terms]
        self._dynamics = DenseDynamics(
            (E, A, B, c.ravel()), terms, spec.parameters, model.input_names, initial=system.initial_state
        )

    def first_state(self) -> Array | None:
        """None if no steady state is found."""
        rom, inputs = self._rom, np.nan_to_num(self._problem.inputs.at(0).inputs)
        state = rom.model.initial_state
        if rom.model.prescribed is not None:
            state = state + rom.model.prescribed @ (inputs - rom.inputs)
        if not rom.starts_steady:
            return state
        found = self._steps(self._problem.over(TimeSpec(steps=1, scheme="steady")), state, 1, 1e-9)
        return found[0] if len(found) else None

    def states(self, first: Array, steps: int) -> Array:
        """(steps, p). They stop short where Newton's method fails."""
        return self._steps(self._problem, first, steps, self._accuracy)

    def outputs(self, states: Array) -> Array:
        outputs: Array = states @ self._C.T + self._problem.inputs.window(1, len(states)) @ self._D.T
        for output, rows, sign in self._rom.peaks:
            values = sign * (sign * states @ rows.T).max(axis=1)
            outputs[:, output] += values - states @ self._C[output]
        return outputs

    def poles(self, state: Array, step: int) -> Array:
        """The finite ones, of its linearisation there, times the time step."""
        moment, dt = self._problem.inputs.at(step), self._problem.dt
        mass, matrix = (np.nan_to_num(self._dynamics.step_matrix(state, moment, 1.0, b)) for b in (0.0, dt))
        inverses = np.linalg.eigvals(np.linalg.solve(matrix, mass))
        return np.asarray(1 - 1 / inverses[np.abs(inverses) > 1e-7])

    def _steps(self, problem: Problem, first: Array, count: int, accuracy: float) -> Array:
        """For schemes that read the loads only at a step's end."""
        moments: list[Moment] = [problem.inputs.at(step) for step in range(1, count + 1)]
        weights = np.array([problem.stencil(step).b0 for step in range(1, count + 1)])
        forcing = -weights[:, None] * np.array([self._dynamics.load(moment) for moment in moments])
        newton = SmallNewton(self._dynamics, problem, accuracy, False)
        states = newton.run(1, np.array([first, first]), forcing).states[2:]
        return states[: leading_true(np.isfinite(states).all(axis=1))]


def _dense(term: Term) -> Term:
    arguments = {name: matrix.toarray() for name, matrix in term.arguments.items()}
    return Term(term.matrix.toarray(), term.expression, arguments, term.vectors, term.storage)
