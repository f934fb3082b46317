"""The unit of a linear ROM at fixed parameters: the numbers that linear.c needs."""

import math
from collections.abc import Mapping

import numpy as np

from core.analyses.export.reduction import not_exportable
from core.analyses.export.stored import described
from core.arrays import Array
from worker.fmu.formulas import array
from worker.fmu.unit import Unit, defined, require_few, shipped

_LOWEST_NORM = 1 / 8  # of the rate times the ladder's lowest rung


def linear_unit(rom: Mapping[str, Array]) -> Unit:
    """From what rom.npz holds. The state gains the inputs, their derivatives and a 1, so that w' = RATE w."""
    if not np.array_equal(rom["E"], np.eye(len(rom["E"]))):
        raise not_exportable(
            "This model's outputs follow its inputs' derivatives, which an FMU is not given. Download "
            "rom.npz or rom.mat, which hold a singular E."
        )
    states, inputs = rom["B"].shape
    size = states + 2 * inputs + 1
    require_few(size * (size + len(rom["C"])), "Download rom.npz, or upload it with fewer inputs or outputs.")
    rate = np.zeros((size, size))
    rate[:states] = np.column_stack([rom["A"], rom["B"], 0 * rom["B"], rom["c"]])
    rate[states : states + inputs, states + inputs : -1] = np.eye(inputs)
    # The job's step is a rung, and so takes one product.
    step = float(rom["time_scales"][0])
    norm = step * np.abs(rom["A"]).sum(axis=1).max(initial=0.0) / _LOWEST_NORM
    code = [
        defined(STATES=states, LOWEST_RUNG=repr(step / 2 ** math.ceil(math.log2(max(norm, 1.0))))),
        array("RATE", rate.T),
        array("OUTPUT", np.column_stack([rom["C"], rom["D"], 0 * rom["D"], rom["y0"]])),
        array("START", np.concatenate([rom["x0"], np.zeros(2 * inputs), [1.0]])),
        shipped("linear.c"),
    ]
    return Unit(
        described(rom),
        dict(zip(rom["inputs"].tolist(), rom.get("u0", np.zeros(inputs)).tolist(), strict=True)),
        rom["outputs"].tolist(),
        dict(zip(rom["parameter_names"].tolist(), rom["parameter_values"].tolist(), strict=True)),
        rom["D"] != 0,
        code,
    )
