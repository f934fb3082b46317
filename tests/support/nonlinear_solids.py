"""Four nonlinear finite-element models of the kind that engineers bring, each with its spec and problem.

A material law is a term with one row for each quadrature point. `refinement` multiplies the cells along each
side: 1 gives 8,500 to 40,000 unknowns.
"""

import numpy as np
import scipy.sparse as sp
from skfem import Basis, ElementHex1, ElementTetP1, ElementTriP1, FacetBasis, MeshHex, MeshTet, MeshTri
from skfem.models.poisson import mass

from tests.support.solids import axes

LAME = 121e9, 81e9  # of steel


def at_points(basis):
    """The quadrature points, their weights, and the matrices that give a field's value and gradient there."""
    rows = np.arange(basis.dx.size)

    def matrix(pick):
        entries = np.concatenate([pick(shape[0]).ravel() for shape in basis.basis])
        columns = np.repeat(basis.element_dofs, basis.dx.shape[1], axis=1).ravel()
        found = sp.csr_array((entries, (np.tile(rows, basis.Nbfun), columns)), shape=(rows.size, basis.N))
        found.eliminate_zeros()
        return found

    x = np.array(basis.global_coordinates()).reshape(-1, rows.size)
    gradient = [matrix(lambda shape, d=d: shape.grad[d]) for d in range(len(x))]
    return x, basis.dx.ravel(), matrix(np.array), gradient


def centroids(mesh, element):
    """A basis on triangles or tetrahedra, with one quadrature point in each."""
    d = mesh.dim()
    points, weights = np.full((d, 1), 1 / (d + 1)), np.array([1 / 2 if d == 2 else 1 / 6])
    return Basis(mesh, element, quadrature=(points, weights))


def hot_package(refinement=1.0):
    """Two dies on silicon whose conductivity falls as T^-1.3, under a cooled lid. The state is in kelvin."""
    axis = axes(refinement)
    mesh = MeshTet.init_tensor(axis(0, 0.04, 35), axis(0, 0.04, 35), axis(0, 0.02, 23))
    basis = centroids(mesh, ElementTetP1())
    x, w, N, gradient = at_points(basis)
    S = mass.assemble(FacetBasis(mesh, basis.elem, facets=mesh.facets_satisfying(lambda x: x[2] > 0.0199)))
    silicon = x[2] < 0.006
    k = np.select([silicon, x[2] < 0.008], [0, 8], 200)
    dies = [
        w * ((abs(x[0] - a) < 0.004) & (abs(x[1] - b) < 0.004) & (x[2] < 0.002))
        for a, b in ((0.01, 0.01), (0.028, 0.025))
    ]
    B = np.column_stack([N.T @ die / die.sum() for die in dies])
    D = sp.vstack([G[silicon] for G in gradient])
    matrices = {
        "E": sp.diags_array(N.T @ (w * np.where(silicon, 1.6e6, 2.4e6))),
        "K": sum(G.T @ sp.diags_array(w * k) @ G for G in gradient),
        "S": S,
        "area": S @ np.ones((basis.N, 1)),
        "F": -D.T @ sp.diags_array(np.tile(w[silicon], 3)),
        "value": sp.vstack([N[silicon]] * 3),
        "slope": D,
        "B": B,
        "C": B.T,
    }
    spec = {
        "parameters": {"h": 4000},
        "A": [{"matrix": "K", "coefficient": "-1"}, {"matrix": "S", "coefficient": "-h"}],
        "c": [{"matrix": "area", "coefficient": "300*h"}],
        "terms": [
            {"matrix": "F", "expression": "148*(T/300)^(-1.3)*g", "arguments": {"T": "value", "g": "slope"}}
        ],
        "initial_state": 300,
        "outputs": ["die_1", "die_2"],
    }
    inputs, time = ["120 + 80*sin(t/4)", "180*pulse(t, 5.05, 36.05)"], {"step": 0.1, "steps": 600}
    return matrices, spec, {"inputs": inputs, "time": time}


def choke(refinement=1.0):
    """Eddy currents in an iron core that saturates, in a plane. Air has no capacity, so E is singular."""
    axis = axes(refinement)
    mesh = MeshTri.init_tensor(axis(-0.05, 0.05, 200), axis(-0.05, 0.05, 200))
    basis = centroids(mesh, ElementTriP1())
    x, w, N, gradient = at_points(basis)
    free = basis.complement_dofs(basis.get_dofs())
    N, gradient = N[:, free], [G[:, free] for G in gradient]
    ring = np.maximum(abs(x[0]), abs(x[1]))
    iron = (ring > 0.015) & (ring < 0.03)
    coil = w * (abs(x[1]) < 0.01) * ((abs(x[0] + 0.009) < 0.004) * 1.0 - (abs(x[0] + 0.036) < 0.004))
    B = (200 * N.T @ coil / coil[coil > 0].sum())[:, None]
    Dx, Dy = (G[iron] for G in gradient)
    matrices = {
        "E": sp.diags_array(N.T @ (w * iron * 2e4)),
        "A": -sum(G.T @ sp.diags_array(w * ~iron / (4e-7 * np.pi)) @ G for G in gradient),
        "F": -sp.vstack([Dx, Dy]).T @ sp.diags_array(np.tile(w[iron], 2)),
        "along": sp.vstack([Dx, Dy]),
        "across": sp.vstack([Dy, Dx]),
        "B": B,
        "C": B.T,
    }
    reluctivity = "(400 + 795000*(a^2 + b^2)^8/((a^2 + b^2)^8 + 2e6))"
    spec = {
        "terms": [
            {"matrix": "F", "expression": f"{reluctivity}*a", "arguments": {"a": "along", "b": "across"}}
        ],
        "inputs": ["current"],
        "outputs": ["flux_linkage"],
    }
    inputs, time = ["4*sin(2*pi*50*t)"], {"step": 1e-4, "steps": 400}
    return matrices, spec, {"inputs": inputs, "time": time}


def strip(refinement=1.0):
    """A clamped steel strip, which a pressure bends by about its thickness. It stiffens as it stretches."""
    axis = axes(refinement)
    mesh = MeshHex.init_tensor(axis(0, 0.2, 80), axis(0, 0.02, 8), axis(0, 0.004, 3))
    basis = Basis(mesh, ElementHex1(), intorder=2)
    _, w, N, gradient = at_points(basis)
    free = basis.complement_dofs(basis.get_dofs(lambda x: (x[0] == 0) | (x[0] == 0.2)))
    lam, mu = LAME

    def component(G, i):
        return sp.kron(sp.eye_array(3, format="csr")[[i]], G[:, free], format="csr")

    H = {f"h{i}{j}": component(gradient[j], i) for i in range(3) for j in range(3)}

    def strain(i, j):
        return f"(h{i}{j}+h{j}{i}+" + "+".join(f"h{k}{i}*h{k}{j}" for k in range(3)) + ")/2"

    def stress(i, j):
        trace = "+".join(strain(k, k) for k in range(3))
        return f"({2 * mu}*{strain(i, j)}" + (f"+{lam}*({trace}))" if i == j else ")")

    def piola(i, j):
        return stress(i, j) + "+" + "+".join(f"h{i}{k}*{stress(k, j)}" for k in range(3))

    middle = basis.probes(np.array([[0.1], [0.01], [0.002]])).tocsr()
    size = 3 * len(free)
    matrices = H | {f"F{name}": -G.T @ sp.diags_array(w) for name, G in H.items()}
    matrices |= {
        "M": sp.diags_array(np.tile(7850 * (N.T @ w)[free], 3)),
        "K": sp.csr_array((size, size)),
        "B": (component(N, 2).T @ w / 0.004)[:, None],
        "C": component(middle, 2),
    }
    terms = [{"matrix": f"Fh{i}{j}", "expression": piola(i, j)} for i in range(3) for j in range(3)]
    for term in terms:
        term["arguments"] = {name: name for name in H if name in term["expression"]}
    spec = {
        "damping": [{"matrix": "M", "coefficient": "200"}],
        "terms": terms,
        "inputs": ["pressure"],
        "outputs": ["middle"],
    }
    inputs, time = ["1.5e6*sin(1500*t)"], {"step": 2.5e-5, "steps": 400, "scheme": "bdf2"}
    return matrices, spec, {"inputs": inputs, "time": time}


def cell(refinement=1.0):
    """A battery cell that heats itself by an Arrhenius law, and radiates. It is close to running away."""
    axis = axes(refinement)
    mesh = MeshTet.init_tensor(axis(0, 0.15, 44), axis(0, 0.1, 30), axis(0, 0.027, 20))
    basis = centroids(mesh, ElementTetP1())
    x, w, N, gradient = at_points(basis)
    volume = N.T @ w
    area = mass.assemble(FacetBasis(mesh, basis.elem)) @ np.ones(basis.N)
    surface = sp.eye_array(basis.N, format="csr")[area > 0]
    tab = w * ((x[0] < 0.03) & (x[1] > 0.08))
    matrices = {
        "E": sp.diags_array(2.2e6 * volume),
        "K": sum(k * G.T @ sp.diags_array(w) @ G for k, G in zip((25, 25, 0.8), gradient, strict=True)),
        "S": sp.diags_array(area),
        "area": area[:, None],
        "volume": sp.diags_array(volume),
        "F": sp.diags_array(area) @ surface.T,
        "surface": surface,
        "B": np.column_stack([volume / volume.sum(), N.T @ tab / tab.sum()]),
        "C": basis.probes(np.array([[0.075, 0.01], [0.05, 0.09], [0.0135, 0.0135]])),
    }
    spec = {
        "parameters": {"h": 12},
        "A": [{"matrix": "K", "coefficient": "-1"}, {"matrix": "S", "coefficient": "-h"}],
        "c": [{"matrix": "area", "coefficient": "300*h"}],
        "terms": [
            {"matrix": "volume", "expression": "4e4*exp(9000/400 - 9000/T)", "arguments": {"T": "identity"}},
            {"matrix": "F", "expression": "-0.8*5.67e-8*(T^4 - 300^4)", "arguments": {"T": "surface"}},
        ],
        "initial_state": 300,
        "outputs": ["core", "tab"],
    }
    inputs, time = ["70*pulse(t, 0, 2405)", "10 + 8*sin(t/150)"], {"step": 10, "steps": 400}
    return matrices, spec, {"inputs": inputs, "time": time}
