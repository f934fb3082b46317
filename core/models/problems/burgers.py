"""A travelling shock: the inviscid Burgers equation on [0, 100].

    u_t + (u^2 / 2)_x = 0.02 exp(mu2 x),    u(x, 0) = 1,    u(0, t) = mu1

by upwind finite volumes, with the source taken at the cell centres.
"""

import numpy as np
import scipy.sparse as sp

from core.expressions import Expression
from core.models.form import FormModel, Layout, Term, affine, csr, identity, selection

DEFAULTS = {
    "problem": {"resolution": 256, "time": {"step": 0.05, "steps": 600}},
    "training": {
        "runs": [{"parameters": {"mu1": 3.0, "mu2": 0.02}, "steps": 150}],
        "basis_size": 10,
        "reference": "initial",
    },
    "tolerance": {"relative": 1e-3},
}


def build(cells: int) -> FormModel:
    width = 100 / cells
    upwind = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells)) / width
    centres = (np.arange(cells) + 0.5) * width
    return FormModel(
        E=affine(identity(cells)),
        A=(),
        c=affine(selection([0], cells).T / width, "mu1^2/2"),
        C=affine(sp.vstack([np.full((1, cells), 1 / cells), selection([cells - 1], cells)])),
        terms=(
            Term(csr(-upwind), Expression("z^2/2"), {"z": identity(cells)}),
            Term(identity(cells), Expression("0.02*exp(mu2*X)"), vectors={"X": centres}),
        ),
        initial_state=np.ones(cells),
        input_names=(),
        output_names=("mean", "outflow"),
        parameters={"mu1": 4.5, "mu2": 0.025},
        layout=Layout(grid=(cells,)),
    )
