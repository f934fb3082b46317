"""A plate with a parameter in every place that can hold one, and its derivatives by an independent solve."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from core.analyses.defaults import complete
from core.analyses.derivatives.differentiator import Differentiator
from core.analyses.derivatives.fit import Fit
from core.analyses.derivatives.sensitivities import sensitivities_of
from core.analyses.simulation import open_model
from core.models import catalog
from core.specs.base import validate
from core.specs.simulation import SimulationRequest
from tests.support.local import finish

TIME = {"step": 0.02, "steps": 40}
LINEAR = {"k": 0.05, "h": 2.0, "rho": 1.5, "gain": 0.8, "feed": 0.1, "w": 3.0}
NONLINEAR = {**LINEAR, "cubic": 2.0, "latent": 0.4, "glow": 1.5}
INPUT = "2 + sin(w*t)"


class Plate:
    def __init__(self, side=14, is_linear=False):
        line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) * (side + 1) ** 2
        x, y = (axis.ravel() / (side + 1) for axis in np.mgrid[1 : side + 1, 1 : side + 1])
        self.L, self.eye = sp.kronsum(line, line, "csr"), sp.eye_array(side**2, format="csr")
        self.b, self.x, self.is_linear = 10 * np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)), x, is_linear
        self.patch = sp.diags_array(1.0 * (x > 0.5), format="csr")
        self.C = np.array([self.b / self.b.sum(), np.full(side**2, 1 / side**2)])
        self.parameters = LINEAR if is_linear else NONLINEAR

    def upload(self):
        """The variables and the spec."""
        variables = {"L": self.L, "patch": self.patch, "eye": self.eye, "B": self.b[:, None], "C": self.C}
        variables |= {"edge": self.x[:, None], "D": np.ones((2, 1))}

        def part(matrix, coefficient):
            return {"matrix": matrix, "coefficient": coefficient}

        def term(expression, **more):
            return {"matrix": "eye", "expression": expression, "arguments": {"z": "eye"}, **more}

        spec = {
            "parameters": self.parameters,
            "inputs": ["u"],
            "outputs": ["spot", "mean"],
            "E": [part("eye", "rho")],
            "A": [part("L", "k"), part("patch", "-h")],
            "B": [part("B", "sqrt(gain)")],
            "c": [part("edge", "h/4")],
            "C": [part("C", "gain")],
            "D": [part("D", "feed^2")],
        }
        if not self.is_linear:
            spec["terms"] = [
                term("-cubic*z^3 - 0.1*u*z"),
                term("latent*z^2", storage=True),
                {"matrix": "eye", "expression": "exp(-glow*X*t)*u", "vectors": {"X": "edge"}},
            ]
        return variables, spec

    def solve(self, p, times, scheme="backward_euler", from_steady=False, restarts=(0,)):
        """The (steps, outputs) at `times[1:]`. The parameters may be complex."""
        cubic, latent, terms = p.get("cubic", 0), p.get("latent", 0), not self.is_linear
        A = p["k"] * self.L - p["h"] * self.patch

        def u(t):
            return 2 + np.sin(p["w"] * t)

        def rate(z, t):
            own = -cubic * z**3 - 0.1 * u(t) * z + np.exp(-p.get("glow", 0) * self.x * t) * u(t)
            return A @ z + np.sqrt(p["gain"]) * self.b * u(t) + p["h"] / 4 * self.x + terms * own

        def stored(z):
            return p["rho"] * z + latent * z**2

        def root(z, a, b, t, known):
            for _ in range(30):
                slopes = a * (p["rho"] + 2 * latent * z) + b * terms * (3 * cubic * z**2 + 0.1 * u(t))
                matrix = sp.csc_array(sp.diags_array(slopes + 0j) - b * A)
                z = z - (move := splu(matrix).solve(a * stored(z) - b * rate(z, t) + known + 0j))
                if np.abs(move).max() < 1e-9 * np.abs(z).max():
                    return z
            raise ArithmeticError

        states = [root(0 * self.x, 0, 1, 0.0, 0) if from_steady else 0 * self.x]
        for index, (dt, t) in enumerate(zip(np.diff(times), times[1:], strict=True)):
            z, a, b, known = states[-1], 1, dt, -stored(states[-1])
            if scheme == "steady":
                a, b, known = 0, 1, 0
            elif scheme == "crank_nicolson":
                b, known = dt / 2, known - dt / 2 * rate(z, t - dt)
            elif scheme == "bdf2" and index not in restarts:
                r = dt / (times[index] - times[index - 1])
                a, known = (1 + 2 * r) / (1 + r), (1 + r) * known + r * r / (1 + r) * stored(states[-2])
            states.append(root(z, a, b, t, known))
        return p["gain"] * np.array(states[1:]) @ self.C.T + p["feed"] ** 2 * u(np.array(times[1:]))[:, None]

    def slopes(self, names, times, **options):
        """(steps, outputs, parameters), by differences along the imaginary axis, which lose no digits."""
        shifted = ({**self.parameters, name: self.parameters[name] + 1e-20j} for name in names)
        return np.dstack([self.solve(p, times, **options).imag * 1e20 for p in shifted])


def differentiated(bench, *arguments, **request):
    """The run, and its `Sensitivities`."""
    result = finish(bench.start(*arguments, **request))
    return result, sensitivities_of(result.simulation, result.outputs, bench.library, lambda: None)


def shares(found, true):
    """(outputs, parameters): each one's largest error over its largest value."""
    return np.abs(found.arrays["sensitivities"] - true).max(axis=0) / (np.abs(true).max(axis=0) + 1e-300)


def fitted(bench, name, time, problem, **request):
    request = validate(SimulationRequest, {"problem": {"model": name, "time": time, **problem}, **request})
    model = open_model(request.problem, bench.library)
    request = complete(request, catalog.info(model, name, "upload"))
    differentiator = Differentiator(request, model, request.fitted, bench.library, lambda: None)
    return Fit(request.fit, differentiator, lambda *_: None).run(request.problem, request.problem.parameters)
