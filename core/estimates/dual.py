"""The dual space: where a residual has to lie to move the outputs.

It is spanned by Krylov blocks of the transposed model, linearised at its initial state and driven by the
outputs' gradients. Blocks are added until the dual's own response has settled.

A term that is flat at first may later act on an error anywhere. So what a short term reads, its sensors,
drives the dual too; and for long terms the space holds the model's own response to its loads.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from core.arrays import Array, Sparse, row_norms
from core.bases.krylov import KrylovBasis, long_step
from core.bases.pencil import Pencil
from core.discrete.problem import Problem
from core.discrete.schemes import stencil
from core.estimates.obstacles import output_gradients
from core.library import Library, content_key
from core.linalg.factorisations import row_maxima
from core.models import catalog
from core.models.form import FormModel
from core.models.system import FormSystem, System
from core.stepping.propagator import Propagator

_REVISION = 2  # of what is stored
_FEWEST_BLOCKS, _LARGEST = 6, 160  # fewer blocks can agree by chance; with more vectors, estimating is dear
_MOST_SENSORS = 12  # each widens every block
_RESPONSE_BLOCKS = 12  # half as many again as a conduction model's ROM needs at the default tolerance
_LEADING, _LEADING_DUAL = 2 / 3, 0.5  # shares of each basis; the later blocks must be able to judge them
_SETTLED = 0.1  # of the dual's largest norm, between its top level and the two below
_PROBE_STEPS = 2000  # enough to show slow and fast parts
_IDLE = 1e-12  # of its row: a slope that links nothing
# Jobs that reuse share a dual while their parameters and their long steps round to the same powers of these.
_PARAMETER_BASE, _STEP_BASE = 4.0, 4.0


@dataclass(frozen=True)
class Dual:
    """Either a space in which the error can be estimated, or the `obstacle` to that, as a clause."""

    rows: Array  # (k, n); for a second-order model, (k, n / 2)
    gradients: Sparse  # (outputs, n)
    sensors: Sparse  # (s, n)
    leading: Array  # the indices of the rows from the first blocks: a fair ROM, which the rest can judge
    obstacle: str | None = None

    @classmethod
    def of(cls, problem: Problem, library: Library, approximately: bool = False) -> "Dual":
        spec, step, model = problem.spec, long_step(problem), problem.model
        point: object = [spec.parameters, step, problem.steps, problem.inputs.at(1).inputs.tolist()]
        if approximately and isinstance(model, FormModel):
            # The space need only be near. The gradients turn it into errors, and must be this job's.
            exact = {name for part in model.C for name in part.coefficient.names}
            values = {name: spec.parameters[name] for name in model.jacobian_parameters}
            point = [
                {name: v if name in exact else _rounded(v, _PARAMETER_BASE) for name, v in values.items()},
                _rounded(step, _STEP_BASE),
            ]
        elif approximately:
            point = [spec.parameters, _rounded(step, _STEP_BASE)]
        if spec.initial_state is not None and not (isinstance(model, FormModel) and not model.terms):
            point = [point, spec.initial_state]
        key = content_key("dual", _REVISION, spec.model, spec.resolution, catalog.revision(spec.model), point)
        return cls(**library.provide(key, lambda: {"dual": vars(_build(problem))}).load("dual"))


def _rounded(value: float, base: float) -> float:
    return math.copysign(base ** round(math.log(abs(value), base)), value) if value else 0.0


def _build(problem: Problem) -> Dual:
    model, system = problem.model, problem.system
    nothing = np.zeros((0, 0)), sp.csr_array((0, model.size)), sp.csr_array((0, model.size)), np.zeros(0, int)
    if len(model.output_names) > _LARGEST // 3 and model.size > _LARGEST:
        return Dual(*nothing, "the model has so many outputs")
    if isinstance(gradients := output_gradients(problem), str):
        return Dual(*nothing, gradients)
    sensors, actuators = _of_short_terms(system, model.size)
    watched = sp.vstack([gradients, sensors], "csr")
    if watched.nnz and _has_idle_links(problem, watched):
        return Dual(*nothing, "some unknowns reach the outputs only through a term that is idle at first")
    pencil, step = Pencil.of(problem), long_step(problem)
    size = pencil.loads.shape[1]
    loads = watched.toarray().reshape(-1, size)
    dual = KrylovBasis(pencil.transposed(loads[loads.any(axis=1)]), step)
    if not dual.grow(lambda: dual.basis.size < _LARGEST and not _has_settled(dual, problem)):
        return Dual(*nothing, "the model is singular at its initial state")
    if dual.basis.size >= _LARGEST and not (dual.is_exhausted or _has_settled(dual, problem)):
        return Dual(*nothing, "the outputs depend on too many of the model's modes")
    rows, leading = dual.basis.rows * dual.column_scales, np.arange(int(_LEADING_DUAL * dual.basis.size))
    loads = np.vstack([actuators.toarray()[:, -size:], pencil.loads])
    own = KrylovBasis(replace(pencil, loads=loads), step, solver=dual.solver if dual.is_symmetric else None)
    own.grow(lambda: own.basis.size < min(_RESPONSE_BLOCKS * own.width, _LARGEST // 2))
    leading = np.append(leading, len(rows) + np.arange(int(_LEADING * own.basis.size)))
    return Dual(np.vstack([rows, own.basis.rows * own.column_scales]), gradients, sensors, leading)


def _of_short_terms(system: System, size: int) -> tuple[Sparse, Sparse]:
    """The rows of their matrices G, and the columns of their matrices F as rows. The shortest come first."""
    sensors, actuators = [sp.csr_array((0, size))], [sp.csr_array((0, size))]
    groups = system.state_groups if isinstance(system, FormSystem) else []
    for group in sorted(groups, key=lambda group: group.length):
        if sum(rows.shape[0] for rows in [*sensors, *group.arguments]) <= _MOST_SENSORS:
            sensors += group.arguments
            actuators += [term.matrix.T for term in group.terms]
    return sp.vstack(sensors, "csr"), sp.vstack(actuators, "csr")


def _has_idle_links(problem: Problem, gradients: Sparse) -> bool:
    """A threshold has no slope until it is passed, so the dual lacks all that lies behind it.

    A plug-in's links are not known, so there every unknown has to reach an output.
    """
    model, matrix = problem.model, abs(problem.sizing_matrix)
    links = sp.diags_array(1 / np.maximum(row_maxima(matrix), 1e-300)) @ matrix > _IDLE
    is_seen = np.isfinite(
        dijkstra(links, indices=np.unique(gradients.indices), unweighted=True, min_only=True)
    )
    if not isinstance(model, FormModel):
        return not is_seen.all()
    return any(
        not is_seen[argument[np.unique(term.matrix[is_seen].indices)].indices].all()
        for term in model.terms
        for argument in term.arguments.values()
    )


def _has_settled(chain: KrylovBasis, problem: Problem) -> bool:
    """Under a step and a random walk on each output, as residuals have both slow and fast parts."""
    if len(chain.sizes) < 3 or chain.basis.size < min(_FEWEST_BLOCKS * chain.width, _LARGEST // 2):
        return False
    operators, fields, steps = chain.operators(), 1 + chain.paired, min(problem.steps, _PROBE_STEPS)
    weights = stencil(problem.scheme, problem.span / steps, steps)
    walk = np.random.default_rng(0).standard_normal((steps, operators.B.shape[1])).cumsum(axis=0) / math.sqrt(
        steps
    )
    inputs, responses = (1 + walk) / row_norms(operators.B.T), []
    for size in (fields * size for size in chain.sizes[-3:]):
        level = operators.leading(size)
        responses.append(np.zeros((steps + 2, len(operators.c))))
        responses[-1][:, :size] = Propagator(level, weights, size, np.zeros(size)).run(
            np.zeros((2, size)), inputs
        )
    *lower, top = (response[:, ::fields] for response in responses)
    return all(row_norms(top - other).max() <= _SETTLED * row_norms(top).max() for other in lower)
