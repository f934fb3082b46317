"""A heat source that circles in the unit square, with a cubic sink.

    u_t = 0.02 Laplace(u) - u - 5 u^3 + 10 exp(-|x - c(t)|^2 / 0.02)

with c(t) = 0.5 + radius (cos 2 pi t, sin 2 pi t), no flux at the walls, and u(x, 0) = 0.
Cell (i, j), centred at ((i + 0.5) h, (j + 0.5) h), is entry i * resolution + j of the state.
"""

import numpy as np
import scipy.sparse as sp

from core.expressions import Expression
from core.models.form import FormModel, Layout, Term, affine, identity, selection

DEFAULTS = {
    "problem": {"resolution": 64, "time": {"step": 0.01, "steps": 300}},
    "training": {
        "runs": [{"parameters": {"radius": radius}, "steps": 150} for radius in (0.28, 0.32)],
        "basis_size": 70,
    },
    "tolerance": {"relative": 1e-2},
}
_SOURCE = "10*exp(-(X-0.5-radius*cos(2*pi*t))^2/0.02) * exp(-(Y-0.5-radius*sin(2*pi*t))^2/0.02)"


def build(side: int) -> FormModel:
    size = side * side
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)) * side
    second_difference = -difference.T @ difference
    centres = (np.arange(side) + 0.5) / side
    positions = {"X": np.repeat(centres, side), "Y": np.tile(centres, side)}
    middle = selection([side // 2 * side + side // 2], size)
    return FormModel(
        E=affine(identity(size)),
        A=affine(0.02 * sp.kronsum(second_difference, second_difference) - identity(size)),
        C=affine(sp.vstack([np.full((1, size), 1 / size), middle])),
        terms=(
            Term(identity(size), Expression("z^3*-5"), {"z": identity(size)}),
            Term(identity(size), Expression(_SOURCE), vectors=positions),
        ),
        initial_state=np.zeros(size),
        input_names=(),
        output_names=("mean", "centre"),
        parameters={"radius": 0.3},
        layout=Layout(grid=(side, side)),
    )
