"""Full-order runs, and the snapshots that training takes from them."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from core.accuracy.full_order import reference_solver
from core.accuracy.initial_state import problem_of, start_identity
from core.arrays import Array
from core.discrete.problem import Problem
from core.errors import RomsieveError, StepError
from core.library import Library, content_key
from core.models import catalog
from core.models.catalog import Model
from core.specs.problem import ProblemSpec, TimeSpec
from core.specs.training import TrainingSpec, UserMatrix

_SNAPSHOT_ACCURACY = 1e-8  # below what any POD keeps
_CHEAP_TO_CACHE = 32 * 2**20  # bytes, which are stored in less time than any run takes


def problem_identity(spec: ProblemSpec) -> list[object]:
    absent = {name for name in ("initial_state", "start_from") if getattr(spec, name) is None}
    return [spec.model_dump(exclude=absent), catalog.revision(spec.model)]


def start_key(problem: Problem) -> str | None:
    """Tells its first state from every other of its model. None for the model's own."""
    return content_key("start", identity) if (identity := start_identity(problem)) else None


def by_rows(matrix: Array, size: int) -> Array:
    """Vectors of length `size` as rows. A square matrix is taken to hold them in its columns."""
    return np.ascontiguousarray(matrix.T if matrix.shape[0] == size else matrix)


class TrainingData:
    """The snapshots of a training spec. `share` caches them even when they are large."""

    def __init__(
        self,
        problem: ProblemSpec,
        training: TrainingSpec,
        load_model: Callable[[], Model],
        library: Library,
        share: bool,
    ) -> None:
        self.training, self.load_model, self._library, self._share = training, load_model, library, share
        self.run_specs = [
            problem.model_copy(
                update={
                    "parameters": run.parameters,
                    "inputs": run.inputs,
                    "time": TimeSpec(step=run.step, steps=run.steps, scheme=problem.time.scheme),
                }
            )
            for run in training.runs or ()
        ]

    def runs(self) -> Iterator[tuple[Problem, slice]]:
        """Each run's problem, with its rows among the snapshots."""
        start = 0
        for spec in self.run_specs:
            problem = problem_of(spec, self.load_model, is_plain=False)
            yield problem, slice(start, start := start + problem.steps)

    def user_matrix(self, given: UserMatrix, name: str) -> Array:
        model = self.load_model()
        return model.uploaded[name] if given == "uploaded" else by_rows(np.array(given), model.size)

    @cached_property
    def snapshots(self) -> Array:
        """(m, n). With no runs, the user's snapshots or basis."""
        if self.training.snapshots is not None:
            return self.user_matrix(self.training.snapshots, "snapshots")
        if self.training.basis is not None:
            return self.user_matrix(self.training.basis, "basis")
        count = sum(spec.time.steps or 0 for spec in self.run_specs)
        shape = count, self.load_model().size
        if not self._share and 8 * shape[0] * shape[1] > _CHEAP_TO_CACHE:
            return self._run_all(shape)
        key = content_key("snapshots", [problem_identity(spec) for spec in self.run_specs])
        snapshots: Array = self._library.provide(key, lambda: {"states": self._run_all(shape)}).load("states")
        return snapshots

    def _run_all(self, shape: tuple[int, int]) -> Array:
        snapshots = np.empty(shape)
        for number, (problem, rows) in enumerate(self.runs(), 1):
            solver = reference_solver(problem, _SNAPSHOT_ACCURACY)
            try:
                for step, row in enumerate(snapshots[rows], 1):
                    row[:] = solver.advance(step).coordinates[0]
            except StepError as error:
                raise RomsieveError(error.code, f"Training run {number} failed. {error.message}") from None
        return snapshots
