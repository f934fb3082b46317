"""A Krylov basis as a ROM with levels: how it is put together, stored, and opened again."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.arrays import Array, row_norms
from core.bases.krylov import KrylovBasis, long_step
from core.bases.pencil import Pencil
from core.discrete.problem import Problem
from core.estimates.levels import Estimate, Levels, LinearLevels, OutputSupport, Terms
from core.library import Parts
from core.linalg.paired import VELOCITIES, positions
from core.models.form import ROLES, FormModel
from core.models.system import FormSystem
from core.packing import Packable
from core.roms.snapshots import start_key
from core.spaces.operators import Operators
from core.stepping.small_model import Run, SmallModel

SAME_TIME_SCALE = 5.0  # between long steps; further apart, levels converge too slowly to be trusted
_LOST_DIGITS_SAFETY = 3000.0  # slow modes have magnified what one long step shows by 500
_STORED_MODEL = ("C", "D", "rest", "paired", "start")


class Fit(NamedTuple):
    """A linear ROM on one problem."""

    estimate: Estimate
    coordinates: Callable[[Array], Array]  # from the small model's (steps, p) z to a `Block`'s coordinates
    basis: Callable[[], Array]
    dimension: int

    @property
    def passes(self) -> bool:
        return self.estimate.misfit <= 1


def is_krylov(about: Packable) -> bool:
    """Of a bundle's part `operators`. The first release wrote no `kind`."""
    return bool(about["kind"] == "krylov" if "kind" in about else "has_pool" in about)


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
    estimate = LinearLevels(problem, tolerance, runs).estimate(chain_levels(stored))
    dimension = len(stored["progress"]["loads"])
    return Fit(estimate, partial(chain_coordinates, stored), partial(load, "chain_basis"), dimension)


def chain_levels(stored: Packable) -> Levels:
    fields = {**stored["model"], "operators": Operators(*stored["model"]["operators"])}
    model, normed = SmallModel(**fields, may_ring=stored.get("may_ring", False)), Operators(*stored["normed"])
    return Levels(
        model,
        stored["sizes"],
        Terms(*stored["terms"]),
        stored["is_exact"],
        lambda: normed,
        stored["load_norms"],
        stored["lost_digits"],
        stored["progress"].get("growth_rate", 0.0),
    )


def chain_coordinates(stored: Packable, states: Array) -> Array:
    """The stored basis begins with the initial state, unless that is zero. Positions precede velocities."""
    origin = np.ones((len(states), int(stored["has_origin"])))
    if not stored["model"]["paired"]:
        return np.hstack([origin, states])
    return np.hstack(
        [origin, states[:, positions(True)], 0 * origin, states[:, VELOCITIES] + stored["velocity"]]
    )


class KrylovRom:
    """A problem's Krylov basis, which is empty or goes on from a stored one, and the ROM on it."""

    def __init__(
        self, problem: Problem, load: Callable[[str], Packable] | None = None, may_be_rough: bool = True
    ) -> None:
        self.problem, stored = problem, load and load("chain")
        self.pencil = pencil = Pencil.of(problem).with_seeds_of(problem)
        system, length = problem.system, pencil.loads.shape[1]
        assert isinstance(system, FormSystem)
        step = stored["step"] if stored else long_step(problem, pencil.is_paired)
        self.chain = KrylovBasis(pencil, step, system.C if may_be_rough else None, span=problem.span)
        if load and stored:
            self.chain.resume(stored["progress"], load("chain_basis")[int(stored["has_origin"]) :])
        self._levels_before = len(self.chain.sizes)
        self._support, self._origin = OutputSupport(problem, length), system.initial_state.copy()
        self._views = [
            system.C[:, start + self._support.unknowns] for start in range(0, len(self._origin), length)
        ]
        if pencil.is_paired:
            self._origin[len(self._origin) // 2 :] = 0.0
        unknown = np.zeros((len(problem.output_names), len(pencil.loads)))
        self._lost_before: Array = stored["lost_digits"] if stored else unknown
        self._C: Array = np.zeros(
            (len(unknown), 0, len(self._views))
        )  # each vector's outputs, for each field
        self._terms = self._support.terms(np.zeros((0, len(self._support.unknowns))), np.zeros(0))

    @property
    def levels_added(self) -> int:
        return len(self.chain.sizes) - self._levels_before

    def levels(self) -> Levels:
        chain, system = self.chain, self.problem.system
        assert isinstance(system, FormSystem)
        fields, C = 1 + chain.paired, self._observe_new_vectors()
        start = self._origin if not chain.step else system.initial_state
        outputs = C.reshape(len(C), -1), system.feedthrough, system.C @ start
        model = SmallModel(chain.operators(), *outputs, chain.paired, may_ring=chain.may_ring)
        terms = self._terms
        if chain.is_rough:  # its vectors are not exact entry by entry, so their sizes excuse nothing
            terms = terms._replace(of_coordinates=0 * terms.of_coordinates)
        sizes = [fields * size for size in chain.sizes]
        return Levels(
            model,
            sizes,
            terms,
            chain.is_exhausted,
            cache(chain.residual_operators),
            row_norms(self.pencil.loads),
            self._lost_digits(C[:, :, 0]),
            chain.growth_rate,
        )

    def _observe_new_vectors(self) -> Array:
        """Brings the outputs and their terms up to the basis."""
        scales, read = self.chain.column_scales, self._support.unknowns
        for row in self.chain.basis.rows[self._C.shape[1] :]:
            near = (vector := row * scales)[read]
            outputs = np.stack([view @ near for view in self._views], axis=1)
            self._C = np.hstack([self._C, outputs[:, None]])
            self._terms = self._terms.joined(self._support.terms(near[None], np.abs(vector).max()[None]))
        return self._C

    def _lost_digits(self, views: Array) -> Array:
        """Where unknowns differ by many orders of magnitude, a basis holds the small ones to few digits.

        The first block shows that: the ROM should give its outputs exactly. `views` are C V^T.
        """
        chain = self.chain
        if chain.is_rough:
            return chain.unmended()
        if chain.first_block is None:
            return self._lost_before
        read = self._support.unknowns
        exact = self._views[0] @ (chain.first_block[:, read] * chain.column_scales[read]).T
        # Of one long step, for a unit of K^-1 times the load.
        response = (chain.step or 1.0) ** (1 + chain.paired)
        lost: Array = (
            _LOST_DIGITS_SAFETY * response * np.abs(views @ chain.first_block_in_the_rom().T - exact)
        )
        return lost

    def parts(self) -> Parts:
        chain, model, levels = self.chain, self.problem.model, self.levels()
        assert isinstance(model, FormModel)
        names = {name for role in ROLES for part in getattr(model, role) for name in part.coefficient.names}
        has_origin = bool(self._origin.any())
        rows = np.empty((has_origin + chain.basis.size, len(chain.column_scales)))
        rows[: int(has_origin)] = self._origin[: rows.shape[1]]
        np.multiply(chain.basis.rows, chain.column_scales, out=rows[int(has_origin) :])
        stored = {
            "step": chain.step,
            "point": {name: self.problem.parameters[name] for name in sorted(names)},
            "model": {
                "operators": tuple(levels.model.operators),
                **{name: getattr(levels.model, name) for name in _STORED_MODEL},
            },
            "may_ring": chain.may_ring,
            "sizes": levels.sizes,
            "terms": tuple(levels.terms),
            "is_exact": levels.is_exact,
            "normed": tuple(levels.normed()),
            "load_norms": levels.load_norms,
            "lost_digits": levels.lost_digits,
            "has_origin": has_origin,
            "velocity": chain.initial_velocity,
            "progress": chain.progress(),
            "motion": [],
        }
        about = {
            "kind": "krylov",
            "size": model.size,
            "free": chain.basis.size,
            "notes": [],
            "has_pool": False,
        }
        about["start"] = start_key(self.problem)
        return {"operators": about, "chain": stored, "chain_basis": rows}
