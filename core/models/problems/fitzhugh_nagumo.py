"""A spiking neuron: the FitzHugh-Nagumo equations on the unit interval.

    epsilon v_t = epsilon^2 v_xx + v (v - 0.1) (1 - v) - w + c,    w_t = b v - gamma w + c

with v_x(0) = -stimulus and v_x(1) = 0, imposed by ghost points. The state is [v; w].
"""

import numpy as np
import scipy.sparse as sp

from core.expressions import Expression
from core.models.form import FormModel, Layout, Term, affine, csr, identity, selection

DEFAULTS = {
    "problem": {
        "resolution": 512,
        "inputs": ["50000*t^3*exp(-15*t)"],
        "time": {"step": 0.008, "steps": 1000},
    },
    "training": {"runs": [{"steps": 100}], "basis_size": 3, "tree": {"leaves": "dct"}},
    "tolerance": {"residual": 5e-4},
    "adaptation": {"strategy": "sieve"},
}


def build(points: int) -> FormModel:
    size, spacing = 2 * points, 1 / (points - 1)
    above = np.ones(points - 1)
    above[0] = 2
    second_difference = sp.diags_array([above[::-1], np.full(points, -2.0), above], offsets=[-1, 0, 1])
    fields = {"v": np.arange(points), "w": np.arange(points, size)}
    v, w = (selection(indices, size) for indices in fields.values())
    ones = np.ones((points, 1))
    return FormModel(
        E=affine(identity(size)),
        A=affine(v.T @ second_difference @ v / spacing**2, "epsilon")
        + affine(v.T @ w, "-1/epsilon")
        + affine(w.T @ v, "b")
        + affine(w.T @ w, "-gamma"),
        B=affine(selection([0], size).T * (2 / spacing), "epsilon"),
        c=affine(v.T @ ones, "c/epsilon") + affine(w.T @ ones, "c"),
        C=affine(selection([0, points], size)),
        terms=(Term(csr(v.T), Expression("z*(z-0.1)*(1-z)/epsilon"), {"z": v}),),
        initial_state=np.zeros(size),
        input_names=("stimulus",),
        output_names=("v0", "w0"),
        parameters={"epsilon": 0.015, "b": 0.5, "c": 0.05, "gamma": 2.0},
        layout=Layout(fields, (points,)),
    )
