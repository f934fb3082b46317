"""A frequency response, to the output tolerance.

A ROM gains a shift wherever its estimate is worst, until the estimate vouches for every frequency. If it
grows too large first, what it vouches for is kept, and a new ROM starts on the rest. Where that costs more
than it saves, the remaining frequencies are solved in full.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.analyses.frequency.interpolant import SETTLED, Interpolant
from core.analyses.frequency.transfer import Sample, Transfer
from core.arrays import Array
from core.budget import Budget
from core.errors import RomsieveError
from core.linalg.factorisations import SingularMatrixError
from core.models.form import FormModel
from core.models.inputs import Moment
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.packing import Packable, Resumable
from core.specs.frequencies import listed
from core.specs.results import Peak, Seconds, Summary
from core.specs.simulation import SimulationRequest

_SMALL = 1000  # unknowns; nobody needs telling that so few were not reduced
_MOST_PEAKS = 100  # in a summary


class Response(Resumable):
    """Takes a completed request. Between two pieces of its `work`, its snapshot is a checkpoint."""

    saved = (
        *("values", "dimensions", "peaks", "noise", "errors", "true_errors", "compared"),
        *("is_reducing", "shifts", "solves", "seconds", "full_seconds"),
    )

    def __init__(self, request: SimulationRequest, model: FormModel) -> None:
        assert request.tolerance is not None
        started, self._model, self._compares = time.perf_counter(), model, request.compare
        self.frequencies = np.array(listed(request.problem.frequencies))
        self._points = 2j * np.pi * self.frequencies
        positive = np.abs(self._points[self.frequencies > 0])
        self._rate = math.sqrt(positive.min()) * math.sqrt(positive.max()) if len(positive) else 1.0
        system = FormSystem(model, request.problem.parameters)
        loads = system.input_loads(Moment(0.0, np.zeros(len(model.input_names))))
        self._transfer = Transfer.of(system, is_second_order(model), loads, self._rate)
        self._tolerance = OutputTolerance(request.tolerance, model.output_names)
        pairs = self._transfer.feedthrough.shape
        self.values = np.zeros((len(self._points), *pairs), complex)
        self.dimensions = np.zeros(len(self._points), np.int64)  # of what gave each value; 0 until it has one
        self.peaks: Array = np.zeros(pairs)  # lower bounds
        self.noise: Array = np.zeros(pairs)
        self.errors: Array = np.zeros(pairs)  # estimated
        self.true_errors: Array = np.zeros(pairs)
        self.compared = self.shifts = self.solves = 0
        self.is_reducing = request.adaptation.strategy != "full"
        self.seconds, self.full_seconds = time.perf_counter() - started, 0.0

    @property
    def done(self) -> int:
        """How many frequencies have their final values."""
        return int(np.count_nonzero(self.dimensions))

    def work(self) -> Iterator[int]:
        """Yields after each factorisation how many frequencies are done. With `compare`, each counts half
        until the full model has been solved there."""
        while self.is_reducing and not self.dimensions.all():
            yield from self._timed(self._reduce())
        yield from self._timed(self._solve_in_full())
        while self._compares and self.compared < len(self._points):
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                found = np.abs(self._sample(self.compared).values - self.values[self.compared])
            self.true_errors, self.compared = np.maximum(self.true_errors, found), self.compared + 1
            self.full_seconds += time.perf_counter() - started
            yield (len(self._points) + self.compared) // 2

    def _timed(self, pieces: Iterator[int]) -> Iterator[int]:
        while True:
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                done = next(pieces, None)
            self.seconds += time.perf_counter() - started
            if done is None:
                return
            yield done // (1 + self._compares)

    def _reduce(self) -> Iterator[int]:
        """One ROM, for as many of the open frequencies as it is worth."""
        rom, price = Interpolant(self._transfer, self._rate), self._transfer.sample_cost
        pending = np.flatnonzero(self.dimensions == 0)
        worst, count = pending[self.frequencies[pending].argmin()], len(pending)
        budget, vouched, left = Budget(), np.zeros(count, bool), count
        while rom.has_room and not vouched.all():
            cost = rom.shift_cost(len(pending))
            if cost > left * price or not budget.allows(cost, left * price):
                break
            self._keep(worst, self._sample(worst, rom))
            pending, self.shifts = pending[pending != worst], self.shifts + 1
            estimate = rom.estimate(self._points[pending])
            sure = (np.abs(estimate.values) - estimate.errors)[estimate.gaps <= SETTLED]
            peaks = np.fmax(self.peaks, np.fmax.reduce(sure, initial=0.0))
            excess = estimate.excess(self._allowed(peaks, 0 * peaks))
            vouched, was_left = excess <= 1, left
            left = int((~vouched).sum())
            budget.spend(cost - (was_left - left) * price)
            worst = pending[excess.argmax()] if len(pending) else worst
            yield self.done + int(vouched.sum())
        if vouched.any():
            self.values[pending[vouched]] = estimate.values[vouched]
            self.dimensions[pending[vouched]] = max(1, rom.basis.size)
            self.noise = np.maximum(
                self.noise, np.minimum(estimate.noise, estimate.errors)[vouched].max(axis=0)
            )
            self.peaks, self.errors = peaks, np.maximum(self.errors, estimate.errors[vouched].max(axis=0))
        self.solves += rom.solves
        self.is_reducing = budget.spent < 0

    def _solve_in_full(self) -> Iterator[int]:
        for index in np.flatnonzero(self.dimensions == 0).tolist():
            self._keep(index, self._sample(index))
            self.solves += 2 * self.values.shape[2]
            yield self.done

    def _sample(self, index: int, rom: Interpolant | None = None) -> Sample:
        try:
            return rom.add(self._points[index]) if rom else self._transfer.sample(self._points[index])[0]
        except SingularMatrixError:
            raise RomsieveError(
                "singular_system",
                f"The model is singular at {self.frequencies[index]:g} Hz, so it has no finite response "
                "there. Leave that frequency out. If it is low, the model is free to drift: fix some of its "
                "rows, or start higher. If it is a resonance, add damping.",
            ) from None

    def _keep(self, index: int, sample: Sample) -> None:
        self.values[index], self.dimensions[index] = sample.values, self._model.size
        self.peaks = np.maximum(self.peaks, np.abs(sample.values))
        self.noise = np.maximum(self.noise, sample.noise)

    def _allowed(self, peaks: Array, noise: Array) -> Array:
        return self._tolerance.allowed(peaks.T, noise.T).T

    def _over_peaks(self, errors: Array) -> Array:
        """Where more is allowed than the tolerance's share of the peak, that sets the scale."""
        scales = self._allowed(np.abs(self.values).max(axis=0), self.noise) / self._tolerance.share
        return np.divide(errors, scales, out=np.zeros_like(errors), where=scales > 0)

    def arrays(self) -> Packable:
        """What response.npz holds."""
        return {
            "frequency": self.frequencies,
            "response": self.values,
            "outputs": np.array(self._model.output_names, str),
            "inputs": np.array(self._model.input_names, str),
            "estimated_errors": self._over_peaks(self.errors),
        }

    @property
    def notes(self) -> list[str]:
        in_full = int((self.dimensions == self._model.size).sum())
        if not self.shifts or in_full <= self.shifts or self._model.size <= _SMALL:
            return []
        return [f"{in_full:,} of the frequencies were solved in full, where a ROM would have cost more."]

    @property
    def warnings(self) -> list[str]:
        peaks = np.abs(self.values).max(axis=0)
        blurred = (self.noise > self._allowed(peaks, 0 * peaks)) & (self.noise < peaks / 100)
        return [
            f"Round-off limits the response of {self._model.output_names[row]!r} to "
            f"{self._model.input_names[column]!r} to about "
            f"{self.noise[row, column] / peaks[row, column]:.0e} of its peak. Ask for no tighter a tolerance."
            for row, column in np.argwhere(blurred)[:1]
        ]

    def summary(self) -> Summary:
        model, magnitudes = self._model, np.abs(self.values)
        reduced, tops = self.dimensions[self.dimensions < model.size], magnitudes.argmax(axis=0)

        def by_output(errors: Array) -> dict[str, float]:
            return dict(zip(model.output_names, self._over_peaks(errors).max(axis=1).tolist(), strict=True))

        return Summary(
            mean_dimension=float(self.dimensions.mean()),
            max_dimension=int(self.dimensions.max()),
            reduced_steps=len(reduced),
            mean_basis_size=float(reduced.mean()) if len(reduced) else None,
            max_residual=None,
            refinements=self.shifts,
            compressions=0,
            drift_resets=0,
            full_solves=self.solves,
            seconds=Seconds(training=0.0, online=self.seconds, full=self.full_seconds or None),
            estimated_errors=by_output(self.errors),
            output_errors=by_output(self.true_errors) if self._compares else None,
            peaks=[
                Peak(
                    output=model.output_names[row],
                    input=model.input_names[column],
                    frequency=self.frequencies[tops[row, column]],
                    magnitude=magnitudes[tops[row, column], row, column],
                )
                for row, column in np.argwhere(tops >= 0)[:_MOST_PEAKS]
            ],
        )
