"""Picks the fastest engine that a model and a request allow."""

from core.accuracy.acceptance import Acceptance
from core.discrete.problem import Problem
from core.models.form import FormModel
from core.spaces.linear_space import LinearSpace
from core.spaces.sampled_space import SampledSpace
from core.spaces.space import Space
from core.specs.simulation import AdaptationSpec
from core.stepping.engine import Engine
from core.stepping.linear import LinearEngine
from core.stepping.projected import ProjectedEngine
from core.stepping.speculation import Speculator


def can_sample(problem: Problem, spec: AdaptationSpec) -> bool:
    return (
        bool(spec.hyper_reduction) and spec.projection == "galerkin" and isinstance(problem.model, FormModel)
    )


def choose_engine(problem: Problem, acceptance: Acceptance, space: Space, spec: AdaptationSpec) -> Engine:
    classical, least_squares = spec.strategy == "fixed", spec.projection == "lspg"
    if isinstance(space, LinearSpace):
        return LinearEngine(problem, acceptance, space, classical, least_squares)
    if isinstance(space, SampledSpace) and can_sample(problem, spec):
        return Speculator(problem, acceptance, space, classical, spec.rom_tolerance, spec.verify is not False)
    return ProjectedEngine(problem, acceptance, space, classical, least_squares, spec.rom_tolerance)
