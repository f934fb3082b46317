"""A nonlinear transmission line: a ladder of resistors, capacitors and diodes.

A current enters the first node. A diode under the voltage z carries exp(40 z) - 1.
"""

import numpy as np
import scipy.sparse as sp

from core.expressions import Expression
from core.models.form import FormModel, Layout, Term, affine, csr, identity, selection

DEFAULTS = {
    "problem": {
        "resolution": 100,
        "inputs": ["(cos(2*pi*t/10) + 1)/2"],
        "time": {"step": 0.01, "steps": 1000},
    },
    "training": {"runs": [{"inputs": ["1 - t/50"]}], "basis_size": 4, "tree": {"leaves": "dct"}},
    "tolerance": {"residual": 1e-3},
    "adaptation": {"strategy": "sieve"},
}


def build(nodes: int) -> FormModel:
    first = selection([0], nodes)
    between_nodes = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(nodes - 1, nodes))
    voltages = csr(sp.vstack([first, between_nodes]))
    return FormModel(
        E=affine(identity(nodes)),
        A=affine(sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(nodes, nodes))),
        B=affine(first.T),
        C=affine(first),
        terms=(Term(csr(-voltages.T), Expression("exp(40*z)-1"), {"z": voltages}),),
        initial_state=np.zeros(nodes),
        input_names=("current",),
        output_names=("v1",),
        layout=Layout(grid=(nodes,)),
    )
