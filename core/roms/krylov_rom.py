"""A Krylov chain as a ROM: grown until its levels agree, stored, and opened again."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.arrays import Array, row_norms
from core.bases.krylov import KrylovBasis, long_step
from core.bases.pencil import Pencil
from core.discrete.problem import Problem
from core.discrete.round_off import PENALTY
from core.estimates.levels import Estimate, Levels, OutputSupport, Terms
from core.estimates.resonance import check_cost
from core.library import Parts
from core.linalg import costs
from core.linalg.factorisations import SingularMatrixError
from core.models.form import ROLES, FormModel
from core.models.system import FormSystem
from core.packing import Packable
from core.spaces.operators import Operators
from core.stepping.small_model import WINDOW, Run, SmallModel

LARGEST = 400  # vectors; the small model's cost grows with their cube
SAME_TIME_SCALE = 5.0  # between long steps; further apart, levels converge too slowly to be trusted
_MOST_BASIS_BYTES = 2 * 2**30
# Shares of the cost of the full-order run.
_RISKED = 0.18  # with no sign of convergence; a run that cannot be reduced is then still 0.8 times as fast
_WHILE_CONVERGING = 1.1  # if the end is in sight, as it always is for a small model
_HOPELESS = 1.25  # for the usual number of blocks, from which the attempt is not made
_DEAREST_CHECK = 0.1  # for hidden resonances, which every later job has to repeat
_SMALL_CHANGE = 30e6  # what any job may risk beyond a factorisation, however short
_LOST_DIGITS_SAFETY = 3000.0  # slow modes have magnified what one long step shows by 500
_CLEAR_FALL = 0.4  # of the logarithm of a misfit, which shows convergence
_USUAL_BLOCKS, _SMALL_MODEL = 8, 256
_BETWEEN_CHECKS = 1.35  # times the size, over a long horizon
# Once it passes, a chain grows on for so much more cost, or until this is its misfit for steps in all the
# inputs too. Other inputs then pass at once.
_INVESTMENT, _AMPLE = 0.4, 0.7


class Fit(NamedTuple):
    """A linear ROM on one problem."""

    estimate: Estimate
    coordinates: Callable[[Array], Array]  # from the small model's (steps, p) z to a `Block`'s coordinates
    basis: Callable[[], Array]
    dimension: int

    @property
    def passes(self) -> bool:
        return self.estimate.misfit <= 1


def is_chain_for(stored: Packable, problem: Problem) -> bool:
    """Whether it was built for this problem's matrices and time scale."""
    step, own = long_step(problem, stored["model"]["paired"]), stored["step"]
    is_near = own / SAME_TIME_SCALE <= step <= own * SAME_TIME_SCALE
    return is_near and is_at_parameters(stored, problem)


def is_at_parameters(stored: Packable, problem: Problem) -> bool:
    point: Mapping[str, float] = stored["point"]
    return all(problem.parameters[name] == value for name, value in point.items())


def chain_fit(
    load: Callable[[str], Packable],
    problem: Problem,
    tolerance: OutputTolerance,
    runs: dict[int, Run] | None = None,
) -> Fit:
    stored = load("chain")
    estimate = Estimate(levels := chain_levels(stored), problem, tolerance, runs)
    dimension = levels.model.size // (1 + levels.model.paired)
    return Fit(estimate, partial(chain_coordinates, stored), partial(load, "chain_basis"), dimension)


def chain_levels(stored: Packable) -> Levels:
    model, normed = SmallModel.from_packable(stored["model"]), Operators(*stored["normed"])
    return Levels(
        model,
        stored["sizes"],
        Terms(*stored["terms"]),
        stored["is_exact"],
        lambda: normed,
        stored["load_norms"],
        stored["lost_digits"],
    )


def chain_coordinates(stored: Packable, states: Array) -> Array:
    """The stored basis begins with the initial state, unless that is zero. Positions precede velocities."""
    origin = np.ones((len(states), int(stored["has_origin"])))
    if not stored["model"]["paired"]:
        return np.hstack([origin, states])
    return np.hstack([origin, states[:, ::2], 0 * origin, states[:, 1::2] + stored["velocity"]])


class _Progress(NamedTuple):
    size: int
    misfit: float
    state_gap: float


class KrylovRomBuilder:
    """Grows a chain, perhaps from a stored one, for as long as that promises to beat the full model."""

    def __init__(
        self, problem: Problem, tolerance: OutputTolerance, load: Callable[[str], Packable] | None
    ) -> None:
        self._problem, self._tolerance, stored = problem, tolerance, load and load("chain")
        self._pencil = pencil = Pencil.of(problem).with_seeds_of(problem)
        self.chain = KrylovBasis(pencil, stored["step"] if stored else long_step(problem, pencil.is_paired))
        if load and stored:
            self.chain.resume(stored["progress"], load("chain_basis")[int(stored["has_origin"]) :])
        self._levels_before = len(self.chain.sizes)
        system, length = problem.system, pencil.loads.shape[1]
        assert isinstance(system, FormSystem)
        self._readers, self._origin = OutputSupport(problem, length), system.initial_state.copy()
        self._views = [
            system.C[:, start + self._readers.unknowns] for start in range(0, len(self._origin), length)
        ]
        if pencil.is_paired:
            self._origin[len(self._origin) // 2 :] = 0.0
        unknown = np.zeros((len(problem.output_names), len(pencil.loads)))
        self._lost_before: Array = stored["lost_digits"] if stored else unknown
        self._peaks: Array = np.zeros(0)
        self.runs: dict[int, Run] = {}

    @property
    def levels_added(self) -> int:
        return len(self.chain.sizes) - self._levels_before

    @property
    def full_cost(self) -> float:
        solver, problem = self.chain.solver, self._problem
        return solver.factor_cost + problem.steps * (
            solver.solve_cost + 2 * problem.residual_cost + 20 * costs.CALL
        )

    def grow(self) -> None:
        if not self._is_worth_trying():
            return
        chain, problem, spent = self.chain, self._problem, 0.0
        history: list[_Progress] = []
        limit = math.inf  # of the cost, once the chain has passed
        while not chain.is_exhausted and (
            spent < limit if limit < math.inf else self._goes_on(spent, history)
        ):
            spent += chain.level_cost()
            try:
                chain.add_level()
            except (SingularMatrixError, FloatingPointError):
                return
            if not self._is_due_for_a_check(history):
                continue
            levels = self._levels()
            estimate = Estimate(levels, problem, self._tolerance, self.runs)
            misfit, state_gap = estimate.misfit, estimate.state_gap if estimate.lower else math.inf
            is_one_run = len(self.runs) > 3 and problem.steps <= WINDOW  # the lower levels' are kept
            spent += levels.model.run_cost(problem.steps) * (1 if is_one_run else 3)
            if (checking := check_cost(levels.model)) > max(
                _DEAREST_CHECK * self.full_cost, 3 * _SMALL_CHANGE
            ):
                return
            spent += checking if misfit <= 1 else 0.0
            history.append(_Progress(chain.basis.size, misfit, state_gap))
            invested = spent + _INVESTMENT * (spent + chain.solver.factor_cost)
            limit = min(limit, invested) if misfit <= 1 else math.inf
            if misfit <= 1 and (not self._has_room_for(limit - spent) or self._is_ample(levels, misfit)):
                return

    def _is_due_for_a_check(self, history: list[_Progress]) -> bool:
        """Over a long horizon, a check costs more than several levels."""
        chain, is_long = self.chain, self._problem.steps > WINDOW
        is_soon = is_long and bool(history) and chain.basis.size < _BETWEEN_CHECKS * history[-1].size
        return len(chain.sizes) >= 3 and not chain.is_exhausted and not is_soon

    def _is_ample(self, levels: Levels, misfit: float) -> bool:
        problem = self._problem
        if problem.steps > WINDOW:
            return True
        if misfit > _AMPLE or problem.start or not problem.dt:
            return misfit <= _AMPLE
        least, greatest = problem.inputs.extremes(problem.steps)
        sizes = np.maximum(-least, greatest)
        spec = problem.spec.model_copy(
            update={"inputs": np.where(sizes, sizes, sizes.max(initial=0.0)).tolist()}
        )
        stepped = Problem(spec, problem.load_model, problem.output_names)
        return Estimate(levels, stepped, self._tolerance).misfit <= _AMPLE

    def _has_room_for(self, cost: float) -> bool:
        """Whether another level is within this cost, and leaves the ROM well short of the model's size."""
        return self.chain.level_cost() < cost and 2 * self.chain.basis.size < self._pencil.loads.shape[1]

    def _is_worth_trying(self) -> bool:
        """A penalty would swamp the other loads, and an input that is not finite is for `full` to report."""
        problem, usual = self._problem, self._usual_cost
        is_affordable = usual <= max(_HOPELESS * self.full_cost, _SMALL_CHANGE) or not self.chain.step
        return is_affordable and not self._has_penalties() and problem.inputs.are_finite(problem.steps)

    def _has_penalties(self) -> bool:
        """The diagonal can rule them out, which spares a pass over the matrices."""
        sizes = np.abs(self._pencil.diagonal(self._problem.dt))
        is_uneven = sizes.max() > 0.1 * PENALTY * np.quantile(sizes, 0.25)
        return is_uneven and self._problem.round_off.penalty_weights is not None

    @property
    def _usual_cost(self) -> float:
        solver = self.chain.solver
        return solver.factor_cost + _USUAL_BLOCKS * self.chain.width * 0.75 * solver.solve_cost

    def _goes_on(self, spent: float, history: list[_Progress]) -> bool:
        size, length, full = self.chain.basis.size, self._pencil.loads.shape[1], self.full_cost
        if size >= min(LARGEST, _MOST_BASIS_BYTES // (8 * length)):
            return False
        spent += (factoring := self.chain.solver.factor_cost)
        if spent < max(_RISKED * full, factoring + _SMALL_CHANGE, self._usual_cost):
            return True
        needed = length if length <= _SMALL_MODEL else _size_to_pass(history)
        return needed <= LARGEST and spent * (needed / size) < max(
            _WHILE_CONVERGING * full, 3 * _SMALL_CHANGE
        )

    def _levels(self) -> Levels:
        chain, system = self.chain, self._problem.system
        assert isinstance(system, FormSystem)
        fields, scales, rows, readers = 1 + chain.paired, chain.column_scales, chain.basis.rows, self._readers
        self._peaks = np.append(self._peaks, np.abs(rows[len(self._peaks) :] * scales).max(axis=1))
        near = rows[:, readers.unknowns] * scales[readers.unknowns]
        C = np.stack([view @ near.T for view in self._views], axis=2)
        start = self._origin if not chain.step else system.initial_state
        model = SmallModel(
            chain.operators(), C.reshape(len(C), -1), system.feedthrough, system.C @ start, chain.paired
        )
        terms = readers.terms(near, self._peaks)
        sizes = [fields * size for size in chain.sizes]
        return Levels(
            model,
            sizes,
            terms,
            chain.is_exhausted,
            cache(chain.residual_operators),
            row_norms(self._pencil.loads),
            self._lost_digits(C[:, :, 0]),
        )

    def _lost_digits(self, views: Array) -> Array:
        """Where unknowns differ by many orders of magnitude, a basis holds the small ones to few digits.

        The first block shows that: the ROM should give its outputs exactly. `views` are C V^T.
        """
        chain = self.chain
        if chain.first_block is None:
            return self._lost_before
        read = self._readers.unknowns
        exact = self._views[0] @ (chain.first_block[:, read] * chain.column_scales[read]).T
        # Of one long step, for a unit of K^-1 times the load.
        response = (chain.step or 1.0) ** (1 + chain.paired)
        lost: Array = (
            _LOST_DIGITS_SAFETY * response * np.abs(views @ chain.first_block_in_the_rom().T - exact)
        )
        return lost

    def parts(self) -> Parts:
        chain, model, levels = self.chain, self._problem.model, self._levels()
        assert isinstance(model, FormModel)
        names = {name for role in ROLES for part in getattr(model, role) for name in part.coefficient.names}
        has_origin = bool(self._origin.any())
        rows = np.empty((has_origin + chain.basis.size, len(chain.column_scales)))
        rows[: int(has_origin)] = self._origin[: rows.shape[1]]
        np.multiply(chain.basis.rows, chain.column_scales, out=rows[int(has_origin) :])
        stored = {
            "step": chain.step,
            "point": {name: self._problem.parameters[name] for name in sorted(names)},
            "model": levels.model.to_packable(),
            "sizes": levels.sizes,
            "terms": tuple(levels.terms),
            "is_exact": levels.is_exact,
            "normed": tuple(levels.normed()),
            "load_norms": levels.load_norms,
            "lost_digits": levels.lost_digits,
            "has_origin": has_origin,
            "velocity": chain.initial_velocity,
            "progress": chain.progress(),
        }
        return {"chain": stored, "chain_basis": rows}


def _size_to_pass(history: list[_Progress]) -> float:
    """Extrapolates the last two fifths of the chain.

    The states converge steadily long before the outputs do.
    """
    if len(history) < 2:
        return math.inf
    size, split = history[-1].size, max(1, sum(past.size <= 0.6 * history[-1].size for past in history))
    earlier, latest = (np.array(part)[:, 1:].min(axis=0) for part in (history[:split], history))
    fall = np.fmax.reduce(np.log(earlier / latest), where=np.isfinite(earlier), initial=0.0)
    if not fall > _CLEAR_FALL:
        return math.inf
    # An output's error goes with the square of the state's.
    return float(size + (size - history[split - 1].size) * math.log(max(latest[0], 1.0)) / (2 * fall))
