"""A request's outputs and their derivatives, at any parameters: in a ROM where one pays, and else in full."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from core.accuracy.initial_state import problem_of
from core.accuracy.output_tolerance import OutputTolerance
from core.analyses.simulation import open_thermal
from core.arrays import Array
from core.discrete.problem import Problem
from core.errors import StepError
from core.estimates.tangent_error import TangentRun, differentiate
from core.library import Bundle, Library, content_key
from core.models.form import FormModel
from core.roms.sampled_rom import SampledRom
from core.roms.tangent_passes import TangentPasses, runner_of
from core.specs.problem import ProblemSpec
from core.specs.simulation import DEFAULT_TOLERANCE, SimulationRequest, ToleranceSpec
from core.stepping.tangent import Response, TangentProblem

_ROOM = 2  # times a learned ROM's vectors, since it holds the derivatives too


class Checked(NamedTuple):
    """A run that is within the tolerance."""

    times: Array  # (1 + steps,)
    response: Response
    errors: Array  # (P, outputs): of the sensitivities, over their largest values
    dimension: int | None  # of the ROM


class Differentiator:
    """By the parameters `names`. `tick` is called now and then, and may raise to end the work.

    Its ROM is apart from that of plain jobs, which its size would slow. It may begin as a `seed`.
    """

    def __init__(
        self,
        request: SimulationRequest,
        model: FormModel,
        names: Sequence[str],
        library: Library,
        tick: Callable[[], None],
        reduces: bool = True,
        seed: Bundle | None = None,
    ) -> None:
        spec, tolerance = request.problem, request.tolerance
        self.model, self.names, self._tick, self._seed = model, names, tick, seed
        self._reduces = reduces and request.adaptation.strategy != "full"
        self._largest = _ROOM * request.adaptation.max_learned_size
        self.tolerance = OutputTolerance(
            tolerance
            if tolerance and tolerance.output
            else ToleranceSpec(output=DEFAULT_TOLERANCE["output"]),
            model.output_names,
        )
        self.thermal = open_thermal(spec, library)
        key = content_key("rom", "tangents", spec.model, spec.resolution)
        self._reused = library.reused(key) if request.reuse and self._reduces else None
        self._rom: SampledRom | None = None
        self._held: tuple[Problem, TangentRun] | None = None  # where the ROM was last checked

    def checked(self, problem: Problem, outputs: Array | None = None) -> Checked:
        """The ROM grows until it meets the tolerance there. A job may have found the `outputs` already."""
        of, self._held = TangentProblem(problem, self.names), None
        with np.errstate(all="ignore"):
            if not (self._reduces and (found := self._grown(of, outputs))):
                response, self._rom = of.in_full(self.tolerance.share, self._tick), None
                return Checked(of.instants.times, _finite(response), 0 * response.slopes[0], None)
        assert self._rom is not None
        self._held, space = (of.problem, found[0]), self._rom.space
        return Checked(
            of.instants.times, _finite(found[0].response), found[1], space.vectors(space.dimension)
        )

    def near(self, spec: ProblemSpec) -> Response:
        """In the model that was last `checked`, as it is."""
        with np.errstate(all="ignore"):
            if not self._held:
                return _finite(
                    TangentProblem(self.problem(spec), self.names).in_full(self.tolerance.share, self._tick)
                )
            base, held = self._held
            of = TangentProblem(Problem(spec, base.load_model, start=base.start), self.names)
            tangents = held.tangents[0]
            state = held.states[0] + _changes(spec.parameters, base.parameters, self.names) @ tangents
            if spec.initial_state == "steady":
                steady = self._in_the_rom(of.steady(), held.states[0], tangents)
                state, tangents = steady.states[1], steady.tangents[1]
            return _finite(self._in_the_rom(of, state, tangents).response)

    def _in_the_rom(self, of: TangentProblem, state: Array, tangents: Array) -> TangentRun:
        assert self._rom is not None
        runner = runner_of(self._rom, of.problem, state, self.tolerance.share)
        if len((run := runner.run(self._rom.experience.smooth)).outputs) < of.problem.steps:
            raise StepError("not_converged", len(run.outputs) + 1, "the ROM does not reach these parameters.")
        return differentiate(of, runner, run, tangents, self.tolerance.share)

    def save_for_reuse(self) -> None:
        if self._reused and self._rom and self._rom.has_changed:
            with self._reused.lock("merge"):
                self._reused.replace(self._rom.parts())
            self._rom.mark_stored()

    def problem(self, spec: ProblemSpec) -> Problem:
        return problem_of(spec, lambda: self.model, is_plain=False)

    def _grown(self, of: TangentProblem, outputs: Array | None) -> tuple[TangentRun, Array] | None:
        if not (rom := self._rom):
            bundle = (self._reused and self._reused.latest()) or self._seed
            rom = SampledRom(of.problem, bundle.load if bundle else None)
        is_crowded = _ROOM * rom.space.vectors(rom.space.dimension) > self._largest
        for self._rom in [rom, SampledRom(of.problem, None)][: 1 + is_crowded]:
            if found := TangentPasses(of, self._rom, self.tolerance, self._largest, self._tick).hold(outputs):
                return found
        return None


def _changes(new: Mapping[str, float], old: Mapping[str, float], names: Sequence[str]) -> Array:
    return np.array([new[name] - old[name] for name in names])


def _finite(response: Response) -> Response:
    is_finite = np.isfinite(response.slopes[1:]).all(axis=(1, 2)) & np.isfinite(response.outputs[1:]).all(
        axis=1
    )
    if not is_finite.all():
        cause = "an output or its derivative is not finite. Shorten the run, or change the parameters."
        raise StepError("not_finite", 1 + int(is_finite.argmin()), cause)
    return response
