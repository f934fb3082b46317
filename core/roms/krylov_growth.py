"""How far a Krylov ROM is grown: until its levels agree, if that promises to beat the full model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.bases.krylov import USUAL_BLOCKS
from core.budget import Budget
from core.discrete.problem import Problem
from core.discrete.round_off import PENALTY
from core.estimates.levels import Estimate, LinearLevels
from core.estimates.resonance import check_cost
from core.library import Parts
from core.linalg import costs
from core.packing import Packable
from core.roms.krylov_rom import KrylovRom
from core.stepping.small_model import WINDOW, Run

LARGEST = 400  # vectors; the small model's cost grows with their cube
_MOST_BASIS_BYTES = 2 * 2**30  # about what a worker has
_MOST_ROUGH = 16  # vectors for each load and output; with more, exact solves would have been cheaper
_SMALL_MODEL = 256  # unknowns; its basis can become complete, so its end is in sight from the start
_CLEAR_FALL = 0.4  # of the logarithm of a misfit, which shows convergence
_BETWEEN_CHECKS = 1.35  # times the size, over a long horizon, where a check costs more than several levels
# Once it passes, a ROM grows on for so much more cost, or until this is its misfit for steps in all the
# inputs too. Other inputs then pass at once.
_INVESTMENT, _AMPLE = 0.4, 0.7


class _Check(NamedTuple):
    size: int
    misfit: float
    state_gap: float


class Grown(NamedTuple):
    parts: Parts
    runs: dict[int, Run]  # of its levels
    budget: Budget  # with what it has cost
    full_cost: float
    full_solves: int
    levels_added: int


def grown(
    problem: Problem,
    tolerance: OutputTolerance,
    load: Callable[[str], Packable] | None = None,
    then: Callable[[KrylovRom], None] = lambda _: None,
) -> Grown:
    """From nothing, or from the stored ROM of `load`. `then` may grow it further.

    An output that is minute beside the state needs exact solves, so those follow where rough ones fail.
    """
    budget, solves = Budget(), 0
    growth = _Growth(rom := KrylovRom(problem, load), tolerance, budget)
    if not growth.run() and rom.chain.is_rough and rom.chain.basis.size:
        solves = rom.chain.solver.solves
        del growth, rom  # two large solvers would not fit
        (growth := _Growth(rom := KrylovRom(problem, may_be_rough=False), tolerance, budget)).run()
    then(rom)
    work = growth.full_cost, solves + rom.chain.solver.solves, rom.levels_added
    rom.chain.solver.release()
    return Grown(rom.parts(), growth.runs, budget, *work)


class _Growth:
    """Before each level it checks the ROM so far, and asks the `budget`."""

    def __init__(self, rom: KrylovRom, tolerance: OutputTolerance, budget: Budget) -> None:
        self._rom, self._chain, self._problem, self._tolerance = rom, rom.chain, rom.problem, tolerance
        self._length = rom.pencil.loads.shape[1]
        self._budget = budget
        self.runs: dict[int, Run] = {}  # of the levels, which later checks share
        self._checks: list[_Check] = []
        self._cost_to_pass: float | None = None  # while it passes

    def run(self) -> bool:
        """Whether it has passed. A penalty would swamp the loads; `full` reports an infinite input."""
        if not self._has_penalties() and self._problem.inputs.are_finite(self._problem.steps):
            self._chain.grow(self._wants_level)
        return self._cost_to_pass is not None

    @property
    def full_cost(self) -> float:
        solver, problem = self._chain.solver, self._problem
        step = self._chain.full_solve_cost + 2 * problem.residual_cost + 20 * costs.CALL
        return (1 + problem.grid.changes) * solver.factor_cost + problem.steps * step

    def _wants_level(self) -> bool:
        estimate = self._check() if self._is_due_for_a_check() else None
        if estimate and estimate.misfit <= 1:
            is_wanted = self._is_worth_more(estimate)
        else:
            self._cost_to_pass, is_wanted = None, self._may_go_on()
        if is_wanted and estimate:  # every later job has to repeat the check for resonances
            repeated = check_cost(estimate.levels.model)
            is_wanted = Budget().allows(repeated, self.full_cost, repeated)
        if is_wanted:
            self._budget.spend(self._chain.level_cost())
        return is_wanted

    def _is_due_for_a_check(self) -> bool:
        chain, last = self._chain, self._checks[-1].size if self._checks else 0
        is_soon = self._problem.steps > WINDOW and chain.basis.size < _BETWEEN_CHECKS * last
        return self._rom.levels_added > 0 and len(chain.sizes) >= 3 and not is_soon

    def _check(self) -> Estimate:
        steps, levels = self._problem.steps, self._rom.levels()
        estimate = LinearLevels(self._problem, self._tolerance, self.runs).estimate(levels)
        new_runs = 1 if self.runs and steps <= WINDOW else 3  # short ones are kept
        resonances = check_cost(levels.model) if estimate.misfit <= 1 else 0.0
        self._budget.spend(new_runs * levels.model.run_cost(steps) + resonances)
        self.runs = estimate.runs
        self._checks.append(_Check(self._chain.basis.size, estimate.misfit, estimate.state_gap))
        return estimate

    def _may_go_on(self) -> bool:
        """The end is in sight until the usual blocks are spent, and then if the checks foretell it."""
        chain, solver, size = self._chain, self._chain.solver, self._chain.basis.size
        if not chain.step:  # one level solves a steady problem
            return True
        if size >= min(LARGEST, _MOST_BASIS_BYTES // (8 * self._length)):
            return False
        if chain.is_rough and size >= _MOST_ROUGH * (chain.width + len(self._problem.output_names)):
            return False
        spent, factoring = self._budget.spent, solver.factor_cost
        left = USUAL_BLOCKS * chain.width * chain.solve_cost - spent
        if left <= 0:
            needed = self._length if self._length <= _SMALL_MODEL else _size_to_pass(self._checks)
            left = spent * (needed / max(size, 1) - 1) if needed <= LARGEST else math.inf
        return self._budget.allows(factoring, self.full_cost, factoring + left)

    def _is_worth_more(self, estimate: Estimate) -> bool:
        """Whether another level is within the investment, and leaves the ROM well short of the model."""
        chain, spent = self._chain, self._budget.spent + self._chain.solver.factor_cost
        self._cost_to_pass = self._cost_to_pass or spent
        has_room = spent + chain.level_cost() < (1 + _INVESTMENT) * self._cost_to_pass
        return has_room and 2 * chain.basis.size < self._length and not self._is_ample(estimate)

    def _is_ample(self, estimate: Estimate) -> bool:
        problem = self._problem
        if problem.steps > WINDOW:
            return True
        if estimate.misfit > _AMPLE or problem.start or not problem.dt:
            return estimate.misfit <= _AMPLE
        least, greatest = problem.inputs.extremes(problem.steps)
        sizes = np.maximum(-least, greatest)
        spec = problem.spec.model_copy(
            update={"inputs": np.where(sizes, sizes, sizes.max(initial=0.0)).tolist()}
        )
        stepped = Problem(spec, problem.load_model, problem.output_names)
        return LinearLevels(stepped, self._tolerance).estimate(estimate.levels).misfit <= _AMPLE

    def _has_penalties(self) -> bool:
        """The diagonal can rule them out, which spares a pass over the matrices."""
        sizes = np.abs(self._rom.pencil.diagonal(self._problem.dt))
        is_uneven = sizes.max() > 0.1 * PENALTY * np.quantile(sizes, 0.25)
        return is_uneven and self._problem.round_off.penalty_weights is not None


def _size_to_pass(checks: list[_Check]) -> float:
    """From the last two fifths of the basis. The states converge steadily long before the outputs do."""
    if len(checks) < 2:
        return math.inf
    size, split = checks[-1].size, max(1, sum(past.size <= 0.6 * checks[-1].size for past in checks))
    earlier, latest = (np.array(part)[:, 1:].min(axis=0) for part in (checks[:split], checks))
    fall = np.fmax.reduce(np.log(earlier / latest), where=np.isfinite(earlier), initial=0.0)
    if not fall > _CLEAR_FALL:
        return math.inf
    # An output's error goes with the square of the state's.
    return float(size + (size - checks[split - 1].size) * math.log(max(latest[0], 1.0)) / (2 * fall))
