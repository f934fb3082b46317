"""A job for the slowest modes of a model, linearised about its initial state."""

import time
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from core.accuracy.initial_state import problem_of
from core.analyses.modes.spectrum import ModeSearch, Spectrum
from core.arrays import EPSILON, Array, Sparse, magnitudes
from core.bases.pencil import Pencil
from core.errors import RomsieveError
from core.linalg.factorisations import SingularMatrixError
from core.linalg.singular import describe_singularity, list_rows
from core.models.catalog import Model
from core.models.form import FormModel, csr
from core.models.second_order import coefficients, is_second_order
from core.packing import Packable, Resumable
from core.specs.problem import TimeSpec
from core.specs.results import Mode, Seconds, Summary
from core.specs.simulation import SimulationRequest

_GROWING = -1e-6  # a damping ratio; round-off leaves that of an undamped mode nearer to 0


class Modes(Resumable):
    """Takes a completed request. It saves nothing: an interrupted search starts again."""

    spectrum: Spectrum  # once its `work` is done

    def __init__(self, request: SimulationRequest, model: Model) -> None:
        assert request.problem.modes and request.tolerance and request.tolerance.output
        self._request, self._model = request, model
        self._count, self._tolerance = request.problem.modes, request.tolerance.output
        self._seconds = 0.0
        self.done = 0
        self.notes: list[str] = []

    def work(self) -> Iterator[int]:
        """Yields after each block of solves how many modes are done: none, until all are."""
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            whole = self._linearised()
            self._free = self._free_rows(whole)
            pencil = Pencil(
                tuple(csr(m[self._free][:, self._free]) for m in whole), np.zeros((0, self._free.sum()))
            )
            self._search = ModeSearch(pencil)
            try:
                self.spectrum = yield from self._search.slowest(self._count)
            except SingularMatrixError:
                raise self._singular(pencil) from None
        self.done, self._seconds = len(self.spectrum.poles), time.perf_counter() - started
        if not self.done:
            raise _no_modes()
        if self.done < self._count:
            which = " that round-off does not hide" if self._search.poles.has_dropped else ""
            self.notes.append(
                f"The model has only {_modes(self.done)}{which}, of the {self._count} asked for."
            )
        if free := int((self.spectrum.rates == 0).sum()):
            self.notes.append(
                f"Nothing holds the first {_modes(free)}, as with a free body or an insulated one. The "
                "frequency is 0 to round-off, and is given as 0."
            )

    def _linearised(self) -> tuple[Sparse, ...]:
        spec, model = self._request.problem, self._model
        inputs = spec.inputs or [0.0] * len(model.input_names)
        steady = spec.model_copy(update={"inputs": inputs, "time": TimeSpec(steps=1, scheme="steady")})
        problem = problem_of(steady, lambda: model)
        system = problem.system
        stiffness = sp.csr_array(system.step_matrix(system.initial_state, problem.inputs.at(0), 0.0, 1.0))
        if not (np.isfinite(stiffness.data).all() and np.isfinite(system.mass.data).all()):
            raise RomsieveError(
                "not_finite",
                "The model has no finite derivative at its initial state, so it has no modes there. Give "
                "another `problem.initial_state`.",
            )
        if not system.linear:
            about = "steady state" if spec.initial_state == "steady" else "initial state, with no input"
            self.notes.append(
                f"The model is not linear. These are the modes of small motions about its {about}."
            )
        return coefficients(system.mass, stiffness, is_second_order(model))

    def _free_rows(self, matrices: tuple[Sparse, ...]) -> Array:
        """A fixed row keeps an equation, which has a pole of its own or spoils the symmetry."""
        *rates, stiffness = matrices
        has_rate = sum(magnitudes(matrix).sum(axis=1) for matrix in rates) > 0
        is_free: Array = has_rate | (np.diff(csr(stiffness).indptr) != 1) | (stiffness.diagonal() == 0)
        if isinstance(self._model, FormModel):
            is_free[self._model.held[self._model.held < len(is_free)]] = False
        if not (has_rate & is_free).any():
            raise _no_modes()
        return is_free

    def _singular(self, pencil: Pencil) -> RomsieveError:
        numbering = self._model.numbering if isinstance(self._model, FormModel) else None
        matrix = sum(matrix / (np.abs(matrix.data).max(initial=0.0) or 1.0) for matrix in pencil.matrices)
        where = describe_singularity(
            matrix, lambda rows: list_rows(np.flatnonzero(self._free)[rows], numbering)
        )
        return RomsieveError(
            "singular_system",
            f"The model is singular at every frequency{f': {where}' if where else ''}. Fix the rows that "
            "have neither mass nor stiffness, or give them one of the two.",
        )

    @property
    def warnings(self) -> list[str]:
        spectrum, found = self.spectrum, []
        if len(growing := np.flatnonzero(spectrum.damping_ratios < _GROWING)):
            found.append(
                f"The model is unstable: mode {growing[0] + 1} grows like "
                f"exp({spectrum.poles[growing[0]].real:.3g} t). If it should not, check the matrices' signs."
            )
        if growth := self._search.hidden_growth:
            found.append(
                f"A mode that is given the frequency 0 grows like exp({growth:.3g} t) in these matrices. "
                "In a free or insulated body, that comes from their last digits. Any other is unstable, "
                "as a buckled one is."
            )
        if (
            error := max(self._search.poles.scatter, EPSILON / spectrum.force_shares.min())
        ) > self._tolerance:
            found.append(
                f"Round-off moves some of these poles by {error:.0e} of their size, and their error may be "
                "far larger. The model is very stiff, or far from symmetric as with a flow. Run it in time."
            )
        return found

    def arrays(self) -> Packable:
        """What modes.npz holds."""
        spectrum = self.spectrum
        shapes = np.zeros((len(self._free), self.done), spectrum.shapes.dtype)
        shapes[self._free] = spectrum.shapes.T
        return {
            "poles": spectrum.poles,
            "frequency": spectrum.rates / (2 * np.pi),
            "damping_ratio": spectrum.damping_ratios,
            "time_constant": self._time_constants(),
            "shapes": shapes,
        }

    def _time_constants(self) -> Array:
        decays = -self.spectrum.poles.real
        is_decaying = (decays > 0) & (self.spectrum.damping_ratios > -_GROWING)
        return np.asarray(np.divide(1, decays, out=np.full(self.done, np.inf), where=is_decaying))

    def summary(self) -> Summary:
        search, (poles, rates, ratios, *_) = self._search.poles, self.spectrum
        return Summary(
            mean_dimension=search.dimension,
            max_dimension=search.dimension,
            max_residual=None,
            refinements=search.shifts,
            compressions=0,
            drift_resets=0,
            full_solves=search.solves,
            seconds=Seconds(training=0.0, online=self._seconds),
            modes=[
                Mode(
                    frequency=rate / (2 * np.pi),
                    damping_ratio=ratio,
                    time_constant=constant if constant < np.inf else None,
                    oscillates=bool(pole.imag),
                )
                for pole, rate, ratio, constant in zip(
                    poles, rates, ratios, self._time_constants(), strict=True
                )
            ],
        )


def _modes(count: int) -> str:
    return f"{count} mode{'s' * (count > 1)}"


def _no_modes() -> RomsieveError:
    return RomsieveError(
        "singular_system",
        "The model has no modes: all that can move follows its loads at once. Upload it with a mass or a "
        "capacity, as M or E.",
    )
