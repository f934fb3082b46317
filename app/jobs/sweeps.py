"""The outputs of all a study's runs, side by side."""

import json
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from app.jobs.lookup import page_length
from app.web.context import Context
from core import limits
from core.arrays import Array
from core.discrete import records
from core.errors import RomsieveError, suggest
from core.specs.curves import Curve, Curves

_SAME_TIME = 1e-12  # relative: 3 * 0.1 and 30 * 0.01 are one time
_MOST_CURVES = 200  # more cannot be told apart; the envelope covers all


@dataclass(frozen=True)
class _Run:
    id: str
    names: list[str]
    steps: int


class Sweep:
    """The steps that the runs had published when this was made."""

    def __init__(self, caller: Context, job_ids: Sequence[str]) -> None:
        self._steps, self._jobs = caller.store.steps, caller.store.jobs
        found = caller.store.jobs.peek(job_ids, "outputs", "step")
        names = {text: json.loads(text or "[]") for text in dict.fromkeys(text for text, _ in found)}
        self._runs = [
            _Run(job_id, names[text], int(steps or 0))
            for job_id, (text, steps) in zip(job_ids, found, strict=True)
        ]
        self.names = list(dict.fromkeys(name for own in names.values() for name in own))

    def write_npz(self, stream: IO[bytes]) -> None:
        """`time` holds every time at which any run has a step. One run is in memory at a time."""
        time, columns = np.zeros(0), {name: column for column, name in enumerate(self.names)}
        for run in self._runs:
            time = _merged([time, *(rows[:, records.TIME].copy() for rows in self._pages(run))])
            shape = len(self._runs), len(time), len(columns)
            if 8 * np.prod(shape, dtype=float) > limits.STUDY_OUTPUT_BYTES:
                raise RomsieveError(
                    "conflict",
                    f"The outputs would take over {limits.STUDY_OUTPUT_BYTES // limits.GIB} GiB as one "
                    "array. Download each run's steps.csv instead.",
                )
        with zipfile.ZipFile(stream, "w") as archive:
            for name, array in (("time", time), ("names", np.array(self.names, str))):
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array)
            with archive.open("outputs.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for run in self._runs:
                    table = np.full(shape[1:], np.nan, "<f8")
                    for rows in self._pages(run):
                        at = np.searchsorted(time, rows[:, records.TIME], "right") - 1
                        table[at[:, None], [columns[name] for name in run.names]] = rows[:, records.OUTPUTS :]
                    self._fill_if_adaptive(run, time, table)
                    member.write(table.tobytes())

    def curves(self, output: str | None, points: int) -> Curves:
        """One output of each run, thinned to about so many points, and the envelope of them all."""
        if output is None:
            output = next(iter(self.names), "")
        elif output not in self.names:
            raise RomsieveError(
                "not_found", f"The runs have no output {output[:60]!r}. {suggest(output, self.names)}"
            )
        lines = {
            index: line
            for index, run in enumerate(self._runs)
            if output in run.names and (line := self._thinned(run, output, points)).size
        }
        time, least, greatest = _envelope(list(lines.values()), points)
        shown = list(lines.items())[:: 1 + (len(lines) - 1) // _MOST_CURVES or 1]
        return Curves(
            output=output,
            outputs=self.names,
            runs=[Curve(index=index, time=t.tolist(), values=y.tolist()) for index, (t, y) in shown],
            time=time.tolist(),
            least=least.tolist(),
            greatest=greatest.tolist(),
        )

    def _fill_if_adaptive(self, run: _Run, time: Array, table: Array) -> None:
        """Adaptive runs share few times, but their outputs are as good as straight between their steps."""
        [[request, begins]] = self._jobs.peek([run.id], "request", "start_time")
        if request and run.steps > 1 and json.loads(request)["problem"]["time"].get("adaptive"):
            own = np.flatnonzero(~np.isnan(table).all(axis=1))
            covered = np.arange(time.searchsorted(float(begins or 0), "right"), own.max(initial=-1) + 1)
            later = own.searchsorted(covered).clip(1)  # the first step's line is that of the second
            before, after = own[later - 1], own[later]
            shares = ((time[covered] - time[before]) / (time[after] - time[before]))[:, None]
            table[covered] = (1 - shares) * table[before] + shares * table[after]

    def _pages(self, run: _Run) -> Iterator[Array]:
        return (
            page.rows for page in self._steps.pages(run.id, len(run.names), page_length(run.names), run.steps)
        )

    def _thinned(self, run: _Run, output: str, points: int) -> Array:
        """(2, m) times and values: the ends, and the least and the greatest step of each stretch."""
        columns = [records.TIME, records.OUTPUTS + run.names.index(output)]
        line = np.concatenate([np.zeros((0, 2)), *(rows[:, columns] for rows in self._pages(run))]).T
        if (count := line.shape[1]) <= points:
            return line
        span = -(-2 * count // points)
        stretches = np.pad(line[1], (0, -count % span), "edge").reshape(-1, span)
        starts = np.arange(0, count, span)
        kept = np.r_[0, starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1), count - 1]
        return line[:, np.unique(kept)]


def _merged(times: Sequence[Array]) -> Array:
    """All the times in order. Of those that differ only by round-off, the least stays."""
    time = np.unique(np.concatenate([np.zeros(0), *times]))
    return np.compress(np.diff(time, prepend=-np.inf) > _SAME_TIME * np.abs(time), time)


def _envelope(lines: Sequence[Array], points: int) -> tuple[Array, Array, Array]:
    """Times, and the least and greatest value of any line at each."""
    time = _merged([t for t, _ in lines])
    if is_thinned := len(time) > points:
        time = time[np.linspace(0, len(time) - 1, points).round().astype(int)]
    least, greatest = np.full(len(time), np.inf), np.full(len(time), -np.inf)
    for t, y in lines:
        covered = slice(np.searchsorted(time, t[0] * (1 - _SAME_TIME)), np.searchsorted(time, t[-1], "right"))
        nearest = np.interp(t, time, np.arange(len(time))).round().astype(int)
        for bound, extreme in ((least, np.minimum), (greatest, np.maximum)):
            bound[covered] = extreme(bound[covered], np.interp(time[covered], t, y))
            if is_thinned:  # a peak between two of the times must not be lost
                extreme.at(bound, nearest, y)
    return time, least, greatest
