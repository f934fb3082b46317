"""What every strategy is set up from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from core.accuracy.acceptance import Acceptance
from core.accuracy.loads import Gauge
from core.accuracy.output_tolerance import OutputTolerance
from core.discrete.problem import Problem
from core.estimates.dual import Dual
from core.library import Library
from core.roms.learning import Learner
from core.roms.rom import Rom
from core.spaces.linear_space import LinearSpace
from core.spaces.operators import AtParameters
from core.spaces.space import Space
from core.specs.simulation import SimulationRequest, ToleranceSpec
from core.strategies.base import Strategy
from core.strategies.learning import Learning

_NEWTON_HAS_FAILED = ToleranceSpec(relative=1e-5)  # all that a tolerance tells full-order steps


class Started(NamedTuple):
    strategy: Strategy
    rom: Rom | None


@dataclass
class Setting:
    """A completed request. `shared` is for the runs of a study, which reuse each other's solves."""

    request: SimulationRequest
    problem: Problem
    library: Library
    shared: bool
    is_linear: bool
    whole: Problem | None = None  # if the job goes on from another: their series as one run

    @property
    def tolerance(self) -> ToleranceSpec:
        assert self.request.tolerance is not None
        return self.request.tolerance

    @cached_property
    def output_tolerance(self) -> OutputTolerance | None:
        return OutputTolerance(self.tolerance, self.problem.output_names) if self.tolerance.output else None

    def rom(self) -> Rom:
        """The one that the request names, or trains."""
        if self.request.rom is not None:
            return Rom(self.library.open(self.request.rom), self.problem, self.library)
        assert self.request.training is not None
        like = self.whole.spec if self.whole else None
        return Rom.trained(self.problem, self.request.training, self.library, self.shared, like)

    def learning(self, strategy: Strategy, rom: Rom, space: Space | None = None) -> Started:
        """With a learner, if the request asks for one. `space` is the ROM's, if the strategy adapts it."""
        if self.request.learn:
            most = self.request.adaptation.max_learned_size
            strategy = Learning(strategy, Learner(self.problem, rom, most, space))
        return Started(strategy, rom)

    def dual(self) -> Dual:
        if self.whole:
            return Dual.of(self.whole, self.library, self.request.reuse)
        return Dual.of(self.problem, self.library)

    def full_order_acceptance(self) -> Acceptance:
        if not self.output_tolerance:
            return Acceptance(self.tolerance, self.problem)
        (acceptance := Acceptance(_NEWTON_HAS_FAILED, self.problem)).steer_to(acceptance.relative)
        return acceptance

    def space(self, rom: Rom, residual: ToleranceSpec, enforced: bool = True) -> tuple[Space, Acceptance]:
        """A linear ROM needs its n-sized arrays only for repairs, unless a penalty swamps its norms."""
        problem = self.problem
        if isinstance(space := rom.space(), LinearSpace):
            operators = AtParameters(space, problem.parameters)
            may_be_penalised = operators.may_be_penalised(problem.grid.usual_stencil)
            if not may_be_penalised or problem.round_off.penalty_weights is None:
                return space, Acceptance(residual, problem, operators.gauge(problem), enforced)
        rom.load_basis()
        return rom.sampled_space(), Acceptance(residual, problem, Gauge.of(problem), enforced)
