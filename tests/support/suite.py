"""Models and inputs on which the output tolerance is checked, each with an independent solve."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.support import models, newton, nonlinear_solids, reference, solids
from tests.support.public import CAVITY_SPEC, PUBLIC, PublicModel

KINDS = ("step", "pulse", "noise", "chirp", "resonant", "late")
MORE_PUBLIC = {
    "MNA_1": PublicModel("MNA_1.mat", 1e-11, 1000),
    "peec": PublicModel("peec.mat", 0.05, 1000),
    "random": PublicModel("random.mat", 0.001, 1000),
}


@dataclass
class Case:
    """`solve` maps a list of input functions to the (inputs, steps, outputs) responses."""

    time: dict
    inputs: int
    solve: Callable
    variables: dict | None = None  # None for a built-in problem
    spec: dict | None = None
    rest: float | np.ndarray = 0.0
    amplitude: float | tuple[float, ...] = 1.0  # of all inputs, or of each
    boosts: dict = field(default_factory=dict)  # factors on the amplitude, by kind of input
    resonance: float | None = None  # in radians a unit of time; else a fast tone stands in
    linear: bool = True
    problem: dict = field(default_factory=dict)

    def request(self, model, kind, **more):
        inputs = {"inputs": self.signals(kind)[0]} if self.inputs else {}
        return {"problem": {"model": model, "time": self.time, **inputs, **self.problem}, **more}

    def signals(self, kind):
        """The request's inputs, and the same as one function of t."""
        dt, steps = self.time["step"], self.time["steps"]
        end, pairs = dt * steps, []
        sizes = np.broadcast_to(self.amplitude, self.inputs) * self.boosts.get(kind, 1.0)
        for index, size in enumerate(sizes.tolist()):
            random = np.random.default_rng([index, KINDS.index(kind)])
            start = dt * (int(steps * random.uniform(0.05, 0.2)) + 0.5)
            stop, late = start + dt * (steps // 8), dt * (int(steps * random.uniform(0.6, 0.8)) + 0.5)
            tone, sweep = self.resonance or 0.5 / dt, 0.2 / dt / end * random.uniform(0.5, 1)
            knots = np.linspace(0, end, steps // 4)
            values = size * random.standard_normal(len(knots)).clip(-2, 2) / 2
            text = {
                "step": f"{size} + 0*t",
                "pulse": f"{size}*pulse(t, {start}, {stop})",
                "chirp": f"{size}*sin({sweep}*t*t)",
                "resonant": f"{size}*(0.5 + 0.5*sin({tone}*t + {index}))",
                "late": f"{size}*{0.01 if index else 1}*step(t - {late if index == self.inputs - 1 else 0})",
            }.get(kind)
            table = {"times": knots.tolist(), "values": values.tolist()}
            pairs.append(
                (text, _evaluator(text)) if text else (table, lambda t, a=knots, b=values: np.interp(t, a, b))
            )
        return [given for given, _ in pairs], lambda t: np.array([function(t) for _, function in pairs])


def _evaluator(text):
    names = {"sin": np.sin, "step": lambda a: 1.0 * (a >= 0), "pulse": lambda t, a, b: 1.0 * (a <= t < b)}
    return eval(f"lambda t: {text}", names)


def linear_case(model, time, variables=None, **more):
    """Of a dict of E, A, B and C, or of M, damping, K, B and C. All inputs are solved side by side."""
    dt, steps, B = time["step"], time["steps"], sp.csr_array(model["B"], dtype=float)
    C, theta = sp.csr_array(model["C"], dtype=float), 0.5 if time.get("scheme") == "crank_nicolson" else 1.0
    is_second_order, h = "M" in model, theta * dt
    names = ("M", "damping", "K") if is_second_order else "EA"
    matrices = [sp.csr_array(model[name], dtype=float) for name in names]

    def solve(inputs, ordering="COLAMD"):
        shifted = sum(
            w * matrix
            for w, matrix in zip((1, h, h * h) if is_second_order else (1, -h), matrices, strict=True)
        )
        inverse, outputs = splu(sp.csc_array(shifted), ordering).solve, []
        x, v = np.zeros((2, B.shape[0], len(inputs)))
        for k in range(1, steps + 1):
            load = B @ np.array([theta * u(k * dt) + (1 - theta) * u((k - 1) * dt) for u in inputs]).T
            if is_second_order:
                change = inverse(dt * (load - matrices[1] @ v - matrices[2] @ (x + h * v)))
                x, v = x + dt * v + h * change, v + change
            else:
                x = x + inverse(dt * (matrices[1] @ x + load))
            outputs.append(C @ x)
        return np.transpose(outputs, (2, 0, 1))

    return Case(time, B.shape[1], solve, variables or model, **more)


def nonlinear_case(rate, slope, x0, C, time, inputs, E=None, **more):
    """`rate(x, t, u)` is f, and `slope(x)` is near its derivative."""

    def solve(functions):
        arguments = slope, x0, time["step"], time["steps"], time.get("scheme", "backward_euler"), E
        runs = (reference.nonlinear_states(lambda x, t, u=u: rate(x, t, u(t)), *arguments) for u in functions)
        return np.array([[C @ state for state in run] for run in runs])

    return Case(time, inputs, solve, rest=C @ x0, linear=False, **more)


def damped_case(rate, invert, x0, C, time, inputs, E, **more):
    """As `nonlinear_case`, for hard or large steps. `invert` comes from the module `newton`."""
    grid = time["step"], time["steps"], time.get("scheme", "backward_euler")

    def outputs(u):
        solver = newton.DampedNewton(invert, x0)
        return [C @ x for x in reference.scheme_states(lambda x, t: rate(x, t, u(t)), solver, x0, *grid, E)]

    return Case(time, inputs, lambda us: np.array([*map(outputs, us)]), rest=C @ x0, linear=False, **more)


def structure_case(model, force, stiffness, time, **more):
    """M q'' + damping q' + force(q) = B u from rest, for a dict of M, damping, B and C."""
    M, damping, B, C = (sp.csr_array(model[name]) for name in ("M", "damping", "B", "C"))

    def rate(x, t, u):
        q, v = np.split(x, 2)
        return np.concatenate([v, B @ u - damping @ v - force(q)])

    E, size = sp.block_diag([sp.eye_array(M.shape[0]), M], "csr"), 2 * M.shape[0]
    invert = newton.second_order(M, damping, stiffness)
    return damped_case(
        rate, invert, np.zeros(size), sp.hstack([C, 0 * C], "csr"), time, B.shape[1], E, **more
    )


def ringing(E, A, dt, rank=0.3):
    """A lightly damped pole's frequency, from among those that the step resolves."""
    poles = scipy.linalg.eigvals(sp.csr_array(A).toarray(), sp.csr_array(E).toarray())
    poles = poles[np.isfinite(poles)]
    tones = np.sort(poles.imag[(poles.imag > -3 * poles.real) & (poles.imag * dt < 1) & (poles.imag > 0)])
    return float(tones[int(rank * len(tones))]) if len(tones) else None


def public_case(folder, name, scheme="backward_euler"):
    public = (PUBLIC | MORE_PUBLIC)[name]
    m, time = public.matrices(folder), {"step": public.step, "steps": public.steps, "scheme": scheme}
    if name == "cavity":
        return _cavity(m, time)
    A = m["A"] if "A" in m else sum(m[f"A{i}"] for i in range(5))
    model = {"E": m.get("E", sp.eye_array(A.shape[0])), "A": A, "B": m["B"], "C": m.get("C", m["B"].T)}
    model = {role: sp.csc_array(matrix, dtype=float) for role, matrix in model.items()}
    tone = ringing(model["E"], A, public.step) if A.shape[0] < 1000 else None
    return linear_case(model, time, resonance=tone)


def _cavity(m, time):
    H, A = m["H"].tocoo(), -(m["A"] / 100 + m["L1"] + m["L2"])
    size, (first, second) = A.shape[0], np.divmod(H.col, A.shape[0])

    def rate(x, t, u):
        return A @ x + m["B"] @ u - np.bincount(H.row, H.data * x[first] * x[second], size)

    variables = {name: m[name] for name in ("M", "A", "L1", "L2", "H", "Cv", "B")}
    return nonlinear_case(
        rate,
        lambda _: A,
        np.zeros(size),
        m["Cv"],
        time,
        m["B"].shape[1],
        m["M"],
        variables=variables,
        spec=CAVITY_SPEC,
    )


def scaled_case(name):
    model, dt, steps = models.badly_scaled()[name]
    return linear_case(model, {"step": dt, "steps": steps})


def package(refinement=1.0, h=2000):
    m, spec, problem = solids.package(refinement)
    model = {**m, "A": -m["K"] - h * m["S"]}
    return linear_case(model, problem["time"], m, spec=spec, amplitude=10.0, problem={"parameters": {"h": h}})


def cantilever(refinement=1.0):
    m, spec, problem = solids.cantilever(refinement)
    tone = np.sqrt(np.sort(sp.linalg.eigsh(m["K"].tocsc(), 4, m["M"].tocsc(), sigma=0)[0]))[2]
    model, dt = {**m, "damping": 10 * m["M"] + 1e-5 * m["K"]}, problem["time"]["step"]
    return linear_case(
        model, problem["time"], m, spec=spec, amplitude=1000.0, resonance=2 / dt * np.arctan(tone * dt / 2)
    )


def heat_sink(refinement=1.0, h=15):
    m, spec, problem = solids.heat_sink(refinement)
    A, F, G, emission = -m["K"] - h * m["S"], m["F"], m["G"], 0.9 * 5.67e-8

    def rate(x, t, u):
        return A @ x + 293 * h * m["area"][:, 0] + m["B"] @ u - emission * (F @ ((G @ x) ** 4 - 293**4))

    def slope(x):
        return A - F @ sp.diags_array(4 * emission * (G @ x) ** 3) @ G

    more = {"variables": m, "spec": spec, "amplitude": 40.0, "problem": {"parameters": {"h": h}}}
    return nonlinear_case(rate, slope, np.full(A.shape[0], 293.0), m["C"], problem["time"], 2, m["E"], **more)


def _heat_case(m, spec, problem, h, source, source_slope, **more):
    """A solid at 300 K, cooled by convection to that. `source(x)` is all that is nonlinear."""
    A, ambient = sp.csr_array(-m["K"] - h * m["S"]), 300 * h * m["area"][:, 0]
    return damped_case(
        lambda x, t, u: A @ x + ambient + m["B"] @ u + source(x),
        newton.first_order(m["E"], lambda x: A + source_slope(x)),
        np.full(A.shape[0], 300.0),
        m["C"],
        problem["time"],
        2,
        m["E"],
        variables=m,
        spec=spec,
        problem={"parameters": {"h": h}},
        **more,
    )


def hot_package(refinement=1.0, h=4000):
    m, spec, problem = nonlinear_solids.hot_package(refinement)
    F, value, gradient = (sp.csr_array(m[name]) for name in ("F", "value", "slope"))

    def conductivity(T):
        return 148 * (T / 300) ** -1.3

    def source(x):
        return F @ (conductivity(value @ x) * (gradient @ x))

    def slope(x):
        k = conductivity(T := value @ x)
        return F @ (sp.diags_array(k) @ gradient + sp.diags_array(-1.3 * k / T * (gradient @ x)) @ value)

    return _heat_case(m, spec, problem, h, source, slope, amplitude=200.0)


def cell(refinement=1.0, h=12):
    """Most kinds of input bring it to about 400 K, where it is near to running away."""
    m, spec, problem = nonlinear_solids.cell(refinement)
    volume, area, emission = m["volume"].diagonal(), m["area"][:, 0], 0.8 * 5.67e-8

    def reaction(T):
        return 4e4 * volume * np.exp(9000 / 400 - 9000 / T)

    def source(T):
        return reaction(T) - emission * area * (T**4 - 300**4)

    def slope(T):
        return sp.diags_array(reaction(T) * 9000 / T**2 - 4 * emission * area * T**3)

    boosts = {"pulse": 2.8, "noise": 4.0, "chirp": 1.8, "resonant": 1.9, "late": 1.15}
    return _heat_case(m, spec, problem, h, source, slope, amplitude=(60.0, 10.0), boosts=boosts)


def choke(refinement=1.0, steps=400):
    m, spec, problem = nonlinear_solids.choke(refinement)
    A, F, along, across = (sp.csr_array(m[name]) for name in ("A", "F", "along", "across"))

    def reluctivity(a, b):
        """And its derivative by the squared flux density."""
        squared = a * a + b * b
        power = squared**8
        return 400 + 795000 * power / (power + 2e6), 795000 * 16e6 * squared**7 / (power + 2e6) ** 2

    def rate(x, t, u):
        return A @ x + m["B"] @ u + F @ (reluctivity(a := along @ x, across @ x)[0] * a)

    def slope(x):
        nu, rise = reluctivity(a := along @ x, b := across @ x)
        return A + F @ (
            sp.diags_array(nu + 2 * rise * a * a) @ along + sp.diags_array(2 * rise * a * b) @ across
        )

    more = {"variables": m, "spec": spec, "amplitude": 4.0, "resonance": 100 * np.pi}
    invert, time = newton.first_order(m["E"], slope), {**problem["time"], "steps": steps}
    return damped_case(rate, invert, np.zeros(A.shape[0]), m["C"], time, 1, m["E"], **more)


def strip(refinement=1.0, steps=400):
    """Saint Venant and Kirchhoff's material, as tensors."""
    m, spec, problem = nonlinear_solids.strip(refinement)
    names, (lam, mu), eye = [f"h{i}{j}" for i in range(3) for j in range(3)], nonlinear_solids.LAME, np.eye(3)
    gradient = sp.vstack([m[name] for name in names], "csr")
    divergence = -sp.hstack([m[f"F{name}"] for name in names], "csr")

    def stretch_and_stress(q):
        H = (gradient @ q).reshape(3, 3, -1)
        strain = (H + H.transpose(1, 0, 2) + np.einsum("kip,kjp->ijp", H, H)) / 2
        return H + eye[..., None], 2 * mu * strain + lam * np.trace(strain) * eye[..., None]

    def force(q):
        return divergence @ np.einsum("ikp,kjp->ijp", *stretch_and_stress(q)).ravel()

    def stiffness(q):
        F, S = stretch_and_stress(q)
        moduli = np.einsum("ik,ljp->ijklp", eye, S) + lam * np.einsum("ijp,klp->ijklp", F, F)
        moduli += mu * (np.einsum("ilp,kjp->ijklp", F, F) + np.einsum("imp,kmp,jl->ijklp", F, F, eye))
        blocks = [[sp.diags_array(entry) for entry in row] for row in moduli.reshape(9, 9, -1)]
        return divergence @ sp.block_array(blocks, format="csr") @ gradient

    at_rest = sp.csc_array(stiffness(np.zeros(gradient.shape[1])))
    tone = float(np.sqrt(sp.linalg.eigsh(at_rest, 1, sp.csc_array(m["M"]), sigma=0)[0][0]))
    more = {"variables": m, "spec": spec, "amplitude": 1.5e6, "resonance": tone}
    model, time = {**m, "damping": 200 * m["M"]}, {**problem["time"], "steps": steps}
    return structure_case(model, force, stiffness, time, **more)


def fitzhugh_nagumo(points=512, steps=1000):
    above = np.append(2.0, np.ones(points - 2))
    line = sp.diags_array([above[::-1], np.full(points, -2.0), above], offsets=[-1, 0, 1]) * (points - 1) ** 2
    eye, inlet = sp.eye_array(points), np.eye(2 * points)[0] * 0.03 * (points - 1)

    def rate(x, t, u):
        return reference.fitzhugh_nagumo(x, 0.0) + inlet * u[0]

    def slope(x):
        reaction = sp.diags_array(-3 * x[:points] ** 2 + 2.2 * x[:points] - 0.1) / 0.015
        return sp.block_array([[0.015 * line + reaction, -eye / 0.015], [eye / 2, -2 * eye]])

    problem, C = {"model": "fitzhugh_nagumo", "resolution": points}, np.eye(2 * points)[[0, points]]
    return nonlinear_case(
        rate,
        slope,
        np.zeros(2 * points),
        C,
        {"step": 0.008, "steps": steps},
        1,
        problem=problem,
        amplitude=10.0,
        resonance=5.0,
    )


def transmission_line(nodes=100, steps=1000):
    voltages = sp.vstack(
        [sp.eye_array(1, nodes), sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(nodes - 1, nodes))]
    )

    def rate(x, t, u):
        return reference.transmission_line(x, t, lambda _: u[0])

    def slope(x):
        return (
            models.second_difference(nodes)
            - voltages.T @ sp.diags_array(40 * np.exp(40 * (voltages @ x))) @ voltages
        )

    problem, time = {"model": "transmission_line", "resolution": nodes}, {"step": 0.01, "steps": steps}
    return nonlinear_case(rate, slope, np.zeros(nodes), np.eye(nodes)[:1], time, 1, problem=problem)


def burgers(cells=256, steps=600):
    upwind = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells)) * cells / 100
    C, time = (
        np.vstack([np.full(cells, 1 / cells), np.eye(1, cells, cells - 1)]),
        {"step": 0.05, "steps": steps},
    )
    problem = {"model": "burgers", "resolution": cells}
    return nonlinear_case(
        lambda x, t, _: reference.burgers(x, t),
        lambda x: -upwind @ sp.diags_array(x),
        np.ones(cells),
        C,
        time,
        0,
        problem=problem,
    )


def reaction_diffusion(side=64, steps=300, radius=0.3):
    size, time = side**2, {"step": 0.01, "steps": steps}
    C = np.vstack([np.full(size, 1 / size), np.eye(1, size, side // 2 * side + side // 2)])
    problem = {"model": "reaction_diffusion", "resolution": side, "parameters": {"radius": radius}}

    def rate(x, t, _):
        return reference.reaction_diffusion(x, t, radius)

    return nonlinear_case(
        rate, reference.reaction_diffusion_slope, np.zeros(size), C, time, 0, problem=problem
    )


def errors_over_swing(found, true, rest):
    """Each output's. One that is round-off beside the largest is measured against a millionth of that."""
    swings = np.abs(true - rest).max(axis=0)
    return np.abs(found - true).max(axis=0) / np.where(
        swings > 1e-12 * swings.max(), swings, 1e-6 * swings.max()
    )
