"""Terms that share their arguments, against the same terms written out."""

import numpy as np
import pytest
import scipy.sparse as sp

from core.expressions import Expression
from core.models.dense import DenseDynamics
from core.models.form import FormModel, Term, affine, csr
from core.models.inputs import Moment
from core.models.system import FormSystem


@pytest.mark.parametrize("kind", ["tabulated", "multiplied", "dense"])
def test_grouped_terms_give_the_rate_and_its_jacobian(monkeypatch, kind):
    monkeypatch.setattr("core.models.jacobian._MAX_PRODUCTS", 0 if kind == "multiplied" else 10**6)
    random = np.random.default_rng(0)
    F1, F2, F3, G, H, J = (
        sp.random_array((6, 6), density=0.5, rng=random).toarray() + np.eye(6) for _ in range(6)
    )
    w, x, form = *random.random((2, 6)), np.array if kind == "dense" else csr
    terms = (
        Term(form(F1), Expression("a*b*w + u"), {"a": form(G), "b": form(H)}, {"w": w}),
        Term(form(F3), Expression("sin(a)*t"), {"a": form(J)}),
        Term(form(F2), Expression("k*a*b^2"), {"b": form(G), "a": form(H)}),  # the names change places
    )
    eye, moment = np.eye(6), Moment(0.5, np.array([3.0]))
    model = FormModel(affine(eye), affine(-eye), affine(eye[:1]), 0 * x, ("u",), ("y",), terms=terms)
    system = (
        DenseDynamics((eye, -eye, 0 * eye[:, :1], 0 * x), terms, {"k": 2.0}, ["u"])
        if kind == "dense"
        else FormSystem(model, {"k": 2.0})
    )

    def implicit(x):
        g, h = G @ x, H @ x
        return x - 0.1 * (-x + F1 @ (g * h * w + 3) + F2 @ (2 * h * g**2) + F3 @ np.sin(J @ x) / 2)

    jacobian = np.column_stack([implicit(x + 1e-20j * unit).imag / 1e-20 for unit in eye])
    np.testing.assert_allclose(system.implicit(x, moment, 1.0, 0.1), implicit(x), rtol=1e-12)
    np.testing.assert_allclose(system.step_matrix(x, moment, 1.0, 0.1) @ eye, jacobian, atol=1e-12)
    assert sorted(len(group.arguments) for group in system.groups) == [1, 2]
