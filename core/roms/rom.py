"""A stored ROM: small operators, n-sized arrays, and a tree that is built when first needed."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.library import Bundle, Library, Parts, content_key
from core.linalg.orthogonal import GrowingBasis
from core.linalg.paired import as_states
from core.models import catalog
from core.models.catalog import Model
from core.models.form import FormModel
from core.models.system import FormSystem
from core.packing import Packable
from core.roms.krylov_rom import is_krylov
from core.roms.snapshots import TrainingData, problem_identity, start_key
from core.roms.train import train
from core.sieve.prepared import PreparedTree
from core.sieve.tree.build import build_tree
from core.sieve.tree.leaves import leaf_basis
from core.sieve.tree.tree import Tree
from core.spaces.linear_space import LinearSpace
from core.spaces.quadrature_space import QuadratureSpace
from core.spaces.sampled_space import SampledSpace
from core.spaces.sampling import SHORT_TERM
from core.spaces.space import EXACT, Space
from core.specs.problem import ProblemSpec
from core.specs.training import TrainingSpec

SpaceT = TypeVar("SpaceT", bound=Space)


def as_rom(
    parts: Parts, problem: Problem, training: TrainingSpec | None = None, notes: Sequence[str] = ()
) -> Parts:
    """A space's parts with their recipe. One that had no `training` counts as learned."""
    recipe = {
        "problem": problem.spec.model_dump_json(),
        "training": (training or TrainingSpec()).model_dump_json(),
    }
    operators = {**parts["operators"], "notes": list(notes)}
    operators["start"] = None if training else start_key(problem)
    return {**parts, "operators": operators, "recipe": {**recipe, "learned": training is None}}


def empty_space(model: Model, may_pair: bool) -> Space:
    """Its long terms have no values yet, and learn them."""
    if LinearSpace.suits(model):
        return LinearSpace.empty(model, may_pair)
    lengths = [term.matrix.shape[1] for term in model.terms] if isinstance(model, FormModel) else []
    bases = [GrowingBasis.of(np.zeros((0, length))) if length > SHORT_TERM else None for length in lengths]
    return SampledSpace.empty(model, bases, may_pair)


def dimension_of(operators: Packable) -> int:
    return int(operators["free"]) // (2 if operators.get("paired") else 1)


class Rom:
    """Its parts are `operators`, `basis`, `auxiliary` and `recipe`: how it was trained.

    A `LinearRom`'s bundle has others. It is turned into such a ROM when a space is first asked of it.
    """

    def __init__(
        self, bundle: Bundle, problem: Problem, library: Library, data: TrainingData | None = None
    ) -> None:
        self.bundle, self._problem, self._library, self._data = bundle, problem, library, data
        self._load_model = problem.load_model
        self._load = cache(lambda part: self._with_space.load(part))

    @classmethod
    def trained(
        cls,
        job: Problem,
        training: TrainingSpec,
        library: Library,
        share: bool,
        like: ProblemSpec | None = None,
    ) -> "Rom":
        """Its runs start as the job does, or as the problem that they are to be `like`."""
        problem, load_model = like or job.spec, job.load_model
        data = TrainingData(problem, training, load_model, library, share)
        runs = [problem_identity(spec) for spec in data.run_specs]
        model = [problem.model, problem.resolution, catalog.revision(problem.model)]

        def build() -> Parts:
            space, notes = train(data)
            return as_rom(space.stored_parts(), Problem(problem, load_model), training, notes)

        key = content_key("rom", model, runs, training.model_dump(exclude={"runs"}))
        return cls(library.provide(key, build), job, library, data)

    @cached_property
    def about(self) -> Packable:
        return self.bundle.load("operators")

    @property
    def is_chain(self) -> bool:
        return is_krylov(self.about)

    @property
    def notes(self) -> list[str]:
        return list(self.about["notes"])

    @property
    def size(self) -> int:
        return int(self.about["size"])

    @property
    def dimension(self) -> int:
        return dimension_of(self.about)

    @cached_property
    def _with_space(self) -> Bundle:
        if not (self.is_chain or "quadrature" in self.about):
            return self.bundle
        build = self._chain_as_space if self.is_chain else self._with_interpolated_terms
        return self._library.provide(content_key("space", self.bundle.key), build)

    def _with_interpolated_terms(self) -> Parts:
        """The ROM that passes have built, with the companions that the other strategies need."""
        load, problem = self.bundle.load, self._problem
        own = QuadratureSpace(self.about, lambda: load("basis"), list, self._load_model)
        space = empty_space(problem.model, own.is_paired)
        space.adopt(own.basis.rows, own.basis.usage_factor())
        space.anchor(problem.system.initial_state, 0 * problem.system.initial_state)
        if own.visited and isinstance(system := problem.system, FormSystem):
            states = [(z @ own.basis.rows[: len(z)], moment) for z, moment in own.visited]
            space.learn_terms(
                lambda: [np.array([t.values(*at) for at in states]) for t in system.terms], 1e-8
            )
        return {**as_rom(space.learned_parts(), problem), "recipe": load("recipe")}

    def _chain_as_space(self) -> Parts:
        model, state = self._problem.model, self._problem.system.initial_state
        space = empty_space(model, True)
        rows = self.bundle.load("chain_basis")
        vectors = [as_states(rows, space.size)]
        for part in vectors + ([self.bundle.load("pool_basis")] if self.about["has_pool"] else []):
            space.basis.note_usage(space.extend(part, 1e-10), 1 / np.arange(1, len(part) + 1))
        space.anchor(state, 0 * state)
        return as_rom(space.learned_parts(), self._problem)

    def load_basis(self) -> Array:
        rows: Array = self._load("basis")
        return rows

    def own_basis(self) -> Array:
        """Without the vectors that only hold the initial and the reference state."""
        return self.load_basis()[: self._load("operators")["free"]]

    def space(self) -> Space:
        """A new space to adapt. The stored arrays are never changed."""
        return self._open(LinearSpace) if self._load("operators")["factors"] else self.sampled_space()

    def sampled_space(self, may_pair: bool = True) -> SampledSpace:
        """For steps that are verified in full, as a linear model's may be too."""
        return self._open(SampledSpace, {} if may_pair else {"paired": False})

    def _open(self, kind: type[SpaceT], changes: Packable = ()) -> SpaceT:
        """It holds this problem's initial state, whichever it was stored with."""
        load, problem = self._load, self._problem
        space = kind(
            dict(load("operators"), **dict(changes)),
            self.load_basis,
            lambda: load("auxiliary"),
            self._load_model,
        )
        if problem.start or load("operators").get("start"):
            space.anchor(problem.system.initial_state, space.anchors[1] @ space.basis.rows)
            space.extend(np.array(problem.initial_history()), EXACT)
        return space

    def learned_parts(self, space: Space) -> Parts:
        parts = {**space.learned_parts(), "recipe": {**self._load("recipe"), "learned": True}}
        parts["operators"] |= {"notes": [], "start": start_key(self._problem)}
        return parts

    @cached_property
    def reference(self) -> Array | None:
        coordinates = self._load("operators")["anchors"][1]
        return coordinates @ self.load_basis() if coordinates.any() else None

    def prepared_tree(self, problem: Problem) -> PreparedTree:
        model, recipe, small = problem.model, self._load("recipe"), self._load("operators")
        training = TrainingSpec.model_validate_json(recipe["training"])
        leaves = leaf_basis(training.tree, model.layout, model.size, model.uploaded.get("leaves"))
        basis = self.own_basis()

        def snapshots() -> Array:
            if recipe["learned"]:
                stand_ins: Array = small["usage"] @ self.load_basis()
                return stand_ins
            trained_on = ProblemSpec.model_validate_json(recipe["problem"])
            data = self._data or TrainingData(trained_on, training, self._load_model, self._library, False)
            return data.snapshots if self.reference is None else data.snapshots - self.reference

        def graph() -> object:
            return Problem(ProblemSpec.model_validate_json(recipe["problem"]), self._load_model).first_matrix

        def build() -> Parts:
            tree = build_tree(training.tree, model.layout, model.size, leaves, snapshots, graph)
            return PreparedTree.of(tree, leaves, basis).stored_parts()

        stored = self._library.provide(content_key("tree", self.bundle.key), build)
        return PreparedTree.of(Tree(**stored.load("tree")), leaves, basis, stored.load("metrics"))

    def forget_training_data(self) -> None:
        self._data = None
