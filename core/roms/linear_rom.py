"""Finds or builds the ROM that holds a linear model's outputs to their tolerance.

Its bundle has the latest Krylov chain and, once the parameters have varied, a pool of all the chains.
"""

from collections.abc import Callable

from core.accuracy.output_tolerance import OutputTolerance
from core.bases.krylov import long_step
from core.discrete.problem import Problem
from core.library import Bundle, Library, Parts, ReusedRoms, content_key
from core.packing import Packable
from core.roms import pool
from core.roms.krylov_growth import Grown, grown
from core.roms.krylov_rom import Fit, chain_fit, is_at_parameters, is_chain_for
from core.roms.snapshots import problem_identity
from core.spaces.linear_space import LinearSpace

_MOST_FAILURES = 3  # after which later jobs only check the chain, and spend nothing on it


class LinearRom:
    """Starts from the bundle that is `given`, or else from the latest `reused` one, or from nothing."""

    def __init__(
        self,
        problem: Problem,
        tolerance: OutputTolerance,
        library: Library,
        given: Bundle | None,
        reused: ReusedRoms | None,
    ) -> None:
        self._problem, self._tolerance, self._library = problem, tolerance, library
        self._fits: dict[str, Fit | None] = {}
        self._pooled: tuple[Fit, float] | None = None  # the last pool that was tried
        self._built: Fit | None = None
        self.full_solves = self.levels_added = 0
        self.bundle = library.settle(lambda: self._from_reused(reused) if reused else self._from(given))
        self.fit = self._built or self._fit(self.bundle)

    def _from(self, given: Bundle | None) -> Bundle:
        if given and self._fit(given):
            return given
        key = content_key(
            "rom", given and given.key, problem_identity(self._problem.spec), self._tolerance.identity
        )
        return self._library.provide(key, lambda: self._merged(given, self._grown(given)))

    def _from_reused(self, reused: ReusedRoms) -> Bundle:
        """Jobs at the same parameters wait for each other's chain. Others wait only while it is merged."""
        if (latest := reused.latest()) and self._fit(latest):
            return latest
        with reused.lock(content_key("point", self._problem.parameters)):
            if (latest := reused.latest()) and self._fit(latest):
                return latest
            for earlier in reused.earlier():
                if is_chain_for(earlier.load("chain"), self._problem) and self._fit(earlier):
                    return earlier
            if latest and self._failures(latest) >= _MOST_FAILURES:
                return latest
            new = self._grown(latest)
            if latest and not self.levels_added:
                return latest
            with reused.lock("merge"):
                latest = reused.latest()
                is_for_others = bool(latest and not is_chain_for(latest.load("chain"), self._problem))
                return reused.replace(self._merged(latest, new), keeps_old=is_for_others)

    def _fit(self, bundle: Bundle) -> Fit | None:
        """Its chain or its pool, if that passes."""
        if bundle.key not in self._fits:
            fit = None
            if is_chain_for(bundle.load("chain"), self._problem):
                fit = chain_fit(bundle.load, self._problem, self._tolerance)
            elif bundle.load("operators")["has_pool"]:
                pooled = pool.Pool(bundle.load, self._problem)
                if not pooled.may_lack_growth:
                    fit, _ = self._pooled = pooled.fit(self._tolerance)
            self._fits[bundle.key] = fit if fit and fit.passes else None
        return self._fits[bundle.key]

    def _failures(self, bundle: Bundle) -> int:
        """Jobs in a row that grew its chain in vain, unless this one is far longer or less exacting."""
        stored = bundle.load("chain")
        count, steps, share = stored["failures"]
        is_alike = self._problem.steps < 2 * steps and self._tolerance.share < 2 * share
        return int(count) if is_alike and is_chain_for(stored, self._problem) else 0

    def _grown(self, start: Bundle | None) -> Grown:
        problem = self._problem
        load = start.load if start and is_chain_for(start.load("chain"), problem) else None
        new = grown(problem, self._tolerance, load)
        parts, self.full_solves, self.levels_added = new.parts, new.full_solves, new.levels_added
        fit = chain_fit(parts.__getitem__, problem, self._tolerance, new.runs)
        self._built = fit if fit.passes else None
        failures = 0 if fit.passes else 1 + (self._failures(start) if start else 0)
        parts["chain"]["failures"] = failures, problem.steps, self._tolerance.share
        if fit.passes and parts["chain"]["point"]:
            parts["chain"]["motion"] = pool.motion(fit, problem, self._tolerance.share)
        return new

    def _merged(self, start: Bundle | None, new: Grown) -> Parts:
        has_pool = bool(start and start.load("operators")["has_pool"])
        pooled: Parts = {}
        if start and self._built and not is_at_parameters(start.load("chain"), self._problem):
            pooled = self._pool_with(start.load, has_pool, new)
        if start and has_pool and not pooled:
            pooled = {name: start.load(name) for name in pool.PARTS}
        return {**new.parts, **pooled, "operators": {**new.parts["operators"], "has_pool": bool(pooled)}}

    def _pool_with(self, load: Callable[[str], Packable], has_pool: bool, new: Grown) -> Parts:
        problem, chains = self._problem, [new.parts]
        if has_pool:
            earlier = pool.Pool(load, problem)
            space, ratios = earlier.space, list(earlier.ratios)
        elif LinearSpace.suits(problem.model):
            space, ratios = LinearSpace.empty(problem.model), []
            space.anchor(problem.system.initial_state, 0 * problem.system.initial_state)
            chains.insert(0, {name: load(name) for name in new.parts})
        else:
            return {}
        cost = sum(space.extension_cost(len(parts["chain"]["motion"])) for parts in chains)
        if not new.budget.allows(cost, new.full_cost, to_finish=cost):
            return {}
        if self._pooled and self._built and not problem.loop:  # under controllers their inputs differ
            (tried, residual), better = self._pooled, self._built.estimate
            if ratio := pool.revealed_ratio(tried.estimate, residual, better):
                ratios.append((long_step(problem), ratio))
        return pool.pooled(space, ratios, chains, problem, self._tolerance.share)
