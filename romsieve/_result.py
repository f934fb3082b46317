"""A job's steps as NumPy arrays."""

from __future__ import annotations

import io
import json
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from romsieve._errors import InvalidRequestError

if TYPE_CHECKING:  # `import romsieve` stays quick
    import numpy as np
    from numpy.typing import NDArray

_BY_OUTPUT = ("outputs", "full_outputs", "errors")
_WITHOUT_STEPS = ("frequency", "response", "damping_ratio", "time_constant", "poles", "shapes")
_log = logging.getLogger("romsieve.client")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Each array has one entry for each step, from step 1. A residual that was not computed is NaN.
    `checked` is true where the residual is the true one, and false where it is an estimate or NaN.

    `outputs`, `full_outputs` and `errors` map names to arrays, in the model's order. Without `compare`,
    `full_outputs` is empty. `errors` are the estimated absolute errors, and empty where none were estimated.
    `inputs` does so for the inputs that controllers set.

    `sensitivities[output][parameter]` is that derivative. After a fit, `measurements[output]` has the arrays
    `time`, `measured` and `fitted`, and the parameters are in `summary["fit"]`.

    A frequency response has no steps. It has `frequency`, in Hz, and the complex `response`, which is
    frequencies x outputs x inputs, in the model's order. A job for modes has none either. It has `frequency`,
    `damping_ratio`, `time_constant` and `poles`, from the slowest mode, and `shapes`, which is rows x modes.
    """

    job: dict[str, Any]
    time: NDArray[np.float64]
    dimension: NDArray[np.int64]
    residual: NDArray[np.float64]
    checked: NDArray[np.bool_]
    tolerance: NDArray[np.float64]
    outputs: dict[str, NDArray[np.float64]]
    full_outputs: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    errors: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    inputs: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, NDArray[np.float64]]] = field(default_factory=dict)
    measurements: dict[str, dict[str, NDArray[np.float64]]] = field(default_factory=dict)
    frequency: NDArray[np.float64] | None = None
    response: NDArray[np.complex128] | None = None
    damping_ratio: NDArray[np.float64] | None = None
    time_constant: NDArray[np.float64] | None = None
    poles: NDArray[np.complex128] | None = None
    shapes: NDArray[Any] | None = None
    _download: Callable[[str], bytes] | None = None  # one of the job's files

    @property
    def summary(self) -> dict[str, Any]:
        """The job's summary; empty unless it has succeeded."""
        return self.job["summary"] or {}

    def rom(self, *, basis: bool = False) -> dict[str, Any]:
        """The arrays of a linear job's ROM: E z' = A z + B u + c and y = C z + D u + y0, from z = x0.

        It holds for any input over its `time_scales`. `basis` adds `V`. Its `notes` are also logged.
        """
        if self._download is None:
            raise InvalidRequestError(f"This result was stored. Use client.result({self.job['id']!r}).")
        arrays = _arrays(self._download(f"rom.npz?basis={basis}"))
        for note in arrays["notes"]:
            _log.warning("Warning: %s", note)
        return arrays

    def state_space(self) -> Any:
        """A, B, C and D of `rom`, as a `scipy.signal.StateSpace`: what the inputs add to the outputs."""
        import numpy as np
        from scipy.signal import StateSpace

        rom = self.rom()
        if not np.array_equal(rom["E"], np.eye(len(rom["E"]))):
            raise InvalidRequestError("This ROM has a singular E, which a StateSpace cannot hold. Use rom().")
        if omitted := [name for name in ("c", "y0", "x0") if rom[name].any()]:
            _log.warning("Warning: A StateSpace leaves out the ROM's %s. See rom().", " and ".join(omitted))
        return StateSpace(*(rom[name] for name in "ABCD"))

    def __getstate__(self) -> dict[str, Any]:
        """A stored result holds no key."""
        return {**vars(self), "_download": None}

    def __repr__(self) -> str:
        if self.poles is not None:
            return f"<Result of {self.job['id']}: {len(self.poles)} modes>"
        if self.frequency is not None:
            return f"<Result of {self.job['id']}: the response at {len(self.frequency)} frequencies>"
        return f"<Result of {self.job['id']}: {len(self.time)} steps of {list(self.outputs)}>"


def analysis_of(job: dict[str, Any]) -> str | None:
    """The name of its result's files, if it is a job without steps."""
    problem = job["request"]["problem"] if "request" in job else {}
    return "modes" if problem.get("modes") else "response" if problem.get("frequencies") else None


def _arrays(npz: bytes) -> dict[str, Any]:
    import numpy as np

    with np.load(io.BytesIO(npz)) as file:
        return dict(file)


def _derivatives(summary: dict[str, Any], download: Callable[[str], bytes]) -> dict[str, Any]:
    import numpy as np

    found = {}
    if summary.get("sensitivities"):
        arrays = _arrays(download("sensitivities.npz"))
        by_output = zip(
            arrays["names"].tolist(), arrays["sensitivities"].transpose(1, 2, 0).copy(), strict=True
        )
        names = arrays["parameters"].tolist()
        found["sensitivities"] = {output: dict(zip(names, own, strict=True)) for output, own in by_output}
    if summary.get("fit"):
        tables = json.loads(download("fit"))["outputs"].items()
        found["measurements"] = {name: {key: np.array(own[key]) for key in own} for name, own in tables}
    return found


def collect(
    job: dict[str, Any], page_after: Callable[[int], bytes], download: Callable[[str], bytes]
) -> Result:
    """`page_after` gives the NPZ file of some steps after a step, and `download` one of the job's files."""
    import numpy as np

    pages, step = list[dict[str, Any]](), 0
    analysis = analysis_of(job)
    arrays = _arrays(download(f"{analysis}.npz")) if analysis and job["status"] == "succeeded" else {}
    while step < job["progress"]["step"] and not analysis:
        pages.append(_arrays(page_after(step)))
        if not len(pages[-1]["records"]):  # deleted meanwhile
            break
        step += len(pages[-1]["records"])

    def by_name(kind: str, names: str = "names") -> dict[str, Any]:
        if not any(kind in page for page in pages):
            return {}
        values = [page[kind] if kind in page else np.full_like(page["outputs"], np.nan) for page in pages]
        return dict(zip(pages[0][names].tolist(), np.vstack(values).T.copy(), strict=True))

    records = np.vstack([np.zeros((0, 5)), *(page["records"] for page in pages)])
    _, time, dimension, residual, tolerance = records.T.copy()
    # A service of an earlier version sends no `checked`, and estimates no residual.
    checked = [page.get("checked", np.isfinite(page["records"][:, 3])) for page in pages]
    more: dict[str, Any] = {kind: by_name(kind) for kind in _BY_OUTPUT}
    more |= {name: arrays.get(name) for name in _WITHOUT_STEPS} | _derivatives(job["summary"] or {}, download)
    return Result(
        job=job,
        time=time,
        dimension=dimension.astype(np.int64),
        residual=residual,
        checked=np.concatenate([np.zeros(0, bool), *checked]),
        tolerance=tolerance,
        inputs=by_name("inputs", "input_names"),
        _download=download,
        **more,
    )
