"""One ROM of a linear model for all its parameters, pooled from the Krylov chains of earlier jobs.

Its levels are leading parts of its POD. They can all miss the same thing at new parameters, so the estimate
is at least the true residual times the worst ratio of error to residual that earlier chains have revealed.
"""

from collections.abc import Callable

import numpy as np

from core.accuracy.loads import Loads
from core.accuracy.output_tolerance import OutputTolerance
from core.arrays import Array, Sparse, row_norms
from core.bases.growth import fed_rows
from core.bases.krylov import long_step
from core.discrete.problem import Problem
from core.discrete.records import lift
from core.estimates.levels import (
    SAFETY,
    Estimate,
    Levels,
    LinearLevels,
    OutputSupport,
    Terms,
    output_gaps,
)
from core.library import Parts
from core.linalg.paired import as_states, positions
from core.models.form import FormModel
from core.packing import Packable
from core.roms.krylov_rom import SAME_TIME_SCALE, Fit
from core.spaces.linear_space import LinearSpace
from core.spaces.operators import AtParameters, Operators
from core.stepping.small_model import Run, SmallModel

PARTS = ("pool", "pool_operators", "pool_basis", "pool_auxiliary")
_LEVELS = (0.7, 0.85)  # shares of its vectors; closer levels agree while they are wrong
_FEWEST_RATIOS, _RATIOS_USED, _RATIOS_KEPT = 4, 8, 64  # older ones are of a poorer pool
_LARGEST = 200  # vectors; beyond it, a job in the pool costs about as much as its own chain
_KEPT = 0.003  # of the tolerance: the least share of a trajectory that joins the pool
_SLACK = 10.0  # between the loads of one run, which does not yet make an input a weak one
_PROBE_STEPS, _PROBE_WEIGHT = 32, 0.1  # each input's step response joins too, as it may act in later jobs


class Pool:
    def __init__(self, load: Callable[[str], Packable], problem: Problem) -> None:
        self._problem, self._stored = problem, load("pool")
        self._may_ring = load("chain").get("may_ring", False)
        loaders = (lambda: load("pool_basis")), (lambda: load("pool_auxiliary")), problem.load_model
        self.space = LinearSpace(load("pool_operators"), *loaders)
        self.ratios: list[tuple[float, float]] = self._stored["ratios"]  # each with its long step

    @property
    def may_lack_growth(self) -> bool:
        """A part of A feeds the state at these parameters, and only a chain looks for growing modes."""
        weights = self.space.coefficients("A", self._problem.parameters)
        feeds = self._stored.get("feeds", ())
        return any(weight and signs[int(weight < 0)] for weight, signs in zip(weights, feeds, strict=False))

    def fit(self, tolerance: OutputTolerance) -> tuple[Fit, float]:
        """And its largest residual, over the strongest load."""
        problem, space, rotation = self._problem, self.space, self._stored["rotation"]
        at, start = AtParameters(space, problem.parameters), space.anchors[0]
        E, A, B, c = at.galerkin(space.dimension)
        operators = Operators(
            rotation @ E @ rotation.T, rotation @ A @ rotation.T, rotation @ B, rotation @ (c + A @ start)
        )
        C, D = at.output_matrices()
        model = SmallModel(operators, C @ rotation.T, D, C @ start, space.is_paired, may_ring=self._may_ring)
        E, A, B, c = at.residual()
        normed = Operators(E @ rotation.T, A @ rotation.T, B, c + A @ start)
        each = space.basis.rows_per_vector
        sizes = sorted(
            {each * int(share * space.dimension / each) for share in _LEVELS} - {0} | {space.dimension}
        )
        levels = Levels(
            model,
            sizes,
            Terms(*self._stored["terms"]),
            False,
            lambda: normed,
            np.zeros(0),
            np.zeros((len(C), B.shape[1] + 1)),
        )
        estimate = LinearLevels(problem, tolerance).estimate(levels)
        residual, drive, weights = 0.0, 0.0, problem.grid.usual_stencil
        for window in estimate.top:
            to_usual = (weights.b0 + weights.b1) / np.ravel(window.weights.b0 + window.weights.b1)
            residual = max(residual, np.nan_to_num(to_usual * estimate.residuals(window), nan=np.inf).max())
            drive = max(drive, (weights.b0 + weights.b1) * row_norms(window.inputs @ B.T + normed.c).max())
        weakest = min(drive, _SLACK * Loads(problem, at.gauge(problem)).weakest)
        share = SAFETY * self._ratio() * (residual / weakest if residual else 0.0)
        fit = Fit(
            estimate.at_least(share * estimate.swings),
            lambda states: states @ rotation + start,
            space.basis.frozen(),
            space.vectors(space.dimension),
        )
        return fit, residual / (drive or 1.0)

    def _ratio(self) -> float:
        step = long_step(self._problem)
        ratios = [
            ratio for own, ratio in self.ratios if own / SAME_TIME_SCALE <= step <= own * SAME_TIME_SCALE
        ]
        return max(ratios[-_RATIOS_USED:]) if len(ratios) >= _FEWEST_RATIOS else np.inf


def revealed_ratio(pooled: Estimate, residual: float, chain: Estimate) -> float | None:
    """The pool's error over its relative residual, as a chain that has passed reveals it."""
    gaps = output_gaps(pooled.top, chain.top)
    is_real = chain.swings > chain.excused
    ratio = ((gaps + chain.worst / SAFETY)[is_real] / chain.swings[is_real]).max(initial=0.0) / (
        residual or np.nan
    )
    return float(ratio) if 0 < ratio < np.inf else None


def motion(fit: Fit, problem: Problem, share: float) -> Array:
    """Coordinates in the chain's vectors, weighted by how much the job and each input use them."""
    model, trajectories = fit.estimate.levels.model, []
    fields = positions(model.paired)
    probes = (model.driven_by(column) for column in model.operators.B.T)
    short = problem.with_time(min(problem.steps, _PROBE_STEPS), "backward_euler") if problem.dt else problem
    for run, weight in [(fit.estimate.top, 1.0), *((Run(probe, short), _PROBE_WEIGHT) for probe in probes)]:
        factor = np.vstack([np.linalg.qr(window.states[:, fields], "r") for window in run])
        if 0 < (size := np.linalg.norm(factor)) < np.inf:
            trajectories.append(weight * factor / size)
    _, values, directions = np.linalg.svd(
        np.vstack([np.zeros((1, fit.dimension)), *trajectories]), full_matrices=False
    )
    weighted: Array = (values[:, None] * directions)[values > _KEPT * share]
    return weighted


def pooled(
    space: LinearSpace, ratios: list[tuple[float, float]], chains: list[Parts], problem: Problem, share: float
) -> Parts:
    """The pool's parts, once the `motion` of these chains has joined its space."""
    for parts in chains:
        stored = parts["chain"]
        if len(stored["motion"]):
            vectors = lift(stored["motion"], parts["chain_basis"][int(stored["has_origin"]) :])
            vectors = as_states(vectors, space.size)
            weights = row_norms(vectors) / row_norms(vectors).max()
            space.basis.note_usage(space.extend(vectors, np.minimum(_KEPT * share / weights, 1.0)), weights)
    if space.vectors(space.dimension) > _LARGEST:
        space.compress(space.basis.rows_per_vector * 4 * _LARGEST // 5)
    rotation, readers = space.basis.ranking(space.dimension), OutputSupport(problem, space.size)
    near = rotation @ space.basis.rows[:, readers.unknowns]
    sizes = readers.terms(near, np.ones(len(near)))  # no entry of a unit vector is larger
    own = {"rotation": rotation, "terms": tuple(sizes), "ratios": ratios[-_RATIOS_KEPT:]}
    model = problem.model
    assert isinstance(model, FormModel)
    own["feeds"] = [[_feeds(sign * part.matrix, space.is_paired) for sign in (1, -1)] for part in model.A]
    return {"pool": own, **{f"pool_{name}": part for name, part in space.learned_parts().items()}}


def _feeds(part: Sparse, paired: bool) -> bool:
    """Of a part of A. The sums of a sound stiffness have both signs, so a structure's diagonals decide."""
    if paired:
        return any((part.diagonal(offset) > 0).any() for offset in (0, -(part.shape[0] // 2)))
    return bool(fed_rows(-part).any())
