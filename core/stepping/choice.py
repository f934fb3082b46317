"""Picks the fastest stepper that a model and a request allow."""

from core.accuracy.acceptance import Acceptance
from core.discrete.problem import Problem
from core.models.form import FormModel
from core.spaces.linear_space import LinearSpace
from core.spaces.sampled_space import SampledSpace
from core.spaces.space import Space
from core.specs.simulation import AdaptationSpec
from core.stepping.linear import LinearStepper
from core.stepping.projected import ProjectedStepper
from core.stepping.reduced import ReducedStepper
from core.stepping.sampled import SampledStepper


def can_sample(problem: Problem, spec: AdaptationSpec) -> bool:
    return (
        bool(spec.hyper_reduction) and spec.projection == "galerkin" and isinstance(problem.model, FormModel)
    )


def choose_stepper(
    problem: Problem, acceptance: Acceptance, space: Space, spec: AdaptationSpec
) -> ReducedStepper:
    classical, least_squares = spec.strategy == "fixed", spec.projection == "lspg"
    if isinstance(space, LinearSpace):
        return LinearStepper(problem, acceptance, space, classical, least_squares)
    if isinstance(space, SampledSpace) and can_sample(problem, spec):
        return SampledStepper(
            problem, acceptance, space, classical, spec.rom_tolerance, spec.verify is not False
        )
    return ProjectedStepper(problem, acceptance, space, classical, least_squares, spec.rom_tolerance)
