"""Models whose reduced steps no estimate can vouch for."""

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.discrete.problem import Problem
from core.errors import RomsieveError
from core.models.form import FormModel
from core.models.second_order import is_second_order
from core.models.system import FormSystem

_FAR = (1.0, 1e3, -1e3, 1e7, -1e7)  # times the state's size; an output may be flat up to a threshold
_BADLY_SCALED = 1e3  # an imbalance at which Galerkin's method overlooks the small equations


def output_gradients(problem: Problem) -> Sparse | str:
    """(outputs, n), which drive the dual problem; or else the obstacle to any estimate, as a clause."""
    model, system = problem.model, problem.system
    if isinstance(model, FormModel) and any(term.expression.jumps_in(term.arguments) for term in model.terms):
        return "a term jumps with the state"
    if problem.round_off.imbalance > _BADLY_SCALED and not is_second_order(model):
        return "the equations differ so widely in scale"
    if not problem.sizing_matrix.diagonal().all():  # a projected saddle point can be singular
        return "the model has constraints with multipliers"
    gradients = system.C if isinstance(system, FormSystem) else _sampled_gradients(problem)
    return "the outputs are not linear in the state" if gradients is None else gradients


def _sampled_gradients(problem: Problem) -> Sparse | None:
    """A plug-in's, by differences; None unless they predict its outputs far from where they were taken."""
    system, moment, random = problem.system, problem.inputs.at(1), np.random.default_rng(0)
    state = system.initial_state.copy()
    scale, rest, columns = np.abs(state).max() or 1.0, system.outputs(state, moment), []
    for index, value in enumerate(system.initial_state):
        state[index] = value + scale
        columns.append((system.outputs(state, moment) - rest) / scale)
        state[index] = value
    gradients, direction = sp.csr_array(np.array(columns).T), scale * random.standard_normal(len(state))
    later = problem.inputs.at(problem.steps)

    def predicts(move: Array) -> bool:
        change = system.outputs(state + move, later) - system.outputs(state, later)
        return bool((np.abs(change - gradients @ move) <= 1e-6 * (abs(gradients) @ np.abs(move))).all())

    try:
        return gradients if all(predicts(far * direction) for far in _FAR) else None
    except RomsieveError:  # the plug-in's own code has refused such a state
        return None
