"""The first ROM of a model that is not linear, made with no training run."""

import contextlib

import numpy as np

from core.arrays import Array, row_norms
from core.bases.krylov import KrylovBasis, long_step
from core.bases.pencil import Pencil
from core.discrete.problem import Problem
from core.linalg.factorisations import SingularMatrixError
from core.linalg.orthogonal import GrowingBasis
from core.linalg.pod import pod
from core.models.form import FormModel, Term
from core.spaces.sampled_space import SampledSpace
from core.spaces.sampling import SHORT_TERM
from core.spaces.space import Space

_BLOCKS, _LARGEST = 8, 72
_LOAD_SAMPLES, _LOAD_ENERGY = 64, 1 - 1e-5  # for sources that move, whose loads are no columns of B
_NEGLIGIBLE = 1e-9


def linearised_space(problem: Problem, filled: bool) -> Space:
    """Krylov blocks of the model at its initial state. Full-order steps will add what its terms do."""
    model, state = problem.model, problem.system.initial_state
    terms = model.terms if isinstance(model, FormModel) else ()
    space = SampledSpace.empty(model, [_collateral(term) for term in terms])
    if filled:
        pencil = Pencil.of(problem)
        loads = np.vstack([_moving_loads(problem)[:, -pencil.loads.shape[1] :], pencil.loads])
        chain = KrylovBasis(Pencil(pencil.matrices, loads, pencil.velocity), long_step(problem))
        with contextlib.suppress(SingularMatrixError, FloatingPointError):
            while chain.basis.size < min(_BLOCKS * chain.width, _LARGEST) and not chain.is_exhausted:
                chain.add_level()
        rows = chain.basis.rows * chain.column_scales
        space.extend(np.hstack([rows, 0 * rows]) if space.is_paired else rows, _NEGLIGIBLE)
    space.anchor(state, 0 * state)
    return space


def usual_size(problem: Problem) -> int:
    return (
        _LARGEST if _has_sources(problem) else min(_LARGEST, _BLOCKS * (len(problem.model.input_names) + 1))
    )


def _has_sources(problem: Problem) -> bool:
    model = problem.model
    return isinstance(model, FormModel) and not all(term.arguments for term in model.terms)


def _sample_steps(problem: Problem) -> list[int]:
    steps: list[int] = np.unique(
        np.random.default_rng(0).integers(1, problem.steps + 1, _LOAD_SAMPLES)
    ).tolist()
    return steps


def _moving_loads(problem: Problem) -> Array:
    if not _has_sources(problem):
        return np.zeros((0, problem.model.size))
    loads = np.array([problem.system.load(problem.inputs.at(step)) for step in _sample_steps(problem)])
    return pod(loads[np.isfinite(row_norms(loads))], _LARGEST // 2, _LOAD_ENERGY).vectors


def _collateral(term: Term) -> GrowingBasis | None:
    """A long term starts with no values, and learns them."""
    if term.matrix.shape[1] <= SHORT_TERM:
        return None
    return GrowingBasis.of(np.zeros((0, term.matrix.shape[1])))
