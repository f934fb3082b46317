"""Heat conduction on a grid, as an upload and as a plain solve that shares no code with the service."""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import scipy.sparse as sp

from tests.support.newton import factorised

CONDUCTIVITY = {"at": [250, 300, 350, 400, 500, 700], "values": [1.9, 1.48, 1.19, 0.99, 0.76, 0.51]}
CAPACITY = {"at": [250, 300, 400, 500, 700], "values": [0.9, 1.0, 1.12, 1.19, 1.25]}
SCHEMES = ("backward_euler", "bdf2", "crank_nicolson")


def looked_up(table):
    return lambda x: np.interp(x, table["at"], table["values"])


def integral_of(function, start=300):
    """By the trapezoidal rule, which is exact if the function is linear between whole numbers."""
    values = function(np.arange(2000.0))
    sums = np.append(0, np.cumsum(values[1:] + values[:-1]) / 2)

    def integral(x):
        whole = np.floor(x).astype(int)
        return sums[whole] - sums[start] + (x - whole) * (values[whole] + function(x)) / 2

    return integral


class Grid:
    """The unit line, square or cube, with `side` nodes along each edge. The wall is at x = 0."""

    def __init__(self, side, dimensions=2):
        width, eye = 1 / (side - 1), sp.eye_array(side)
        step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        shares = abs(step).sum(axis=0) * width / 2
        line_mass = (abs(step).T @ abs(step) + sp.diags_array(abs(step).sum(axis=0))) * width / 6

        def along(axis, own, other):
            return reduce(sp.kron, [own if index == axis else other for index in range(dimensions)])

        axes = range(dimensions)
        self.differences = sp.vstack([along(axis, step, eye) for axis in axes], "csr")
        self.means = abs(self.differences) / 2
        self.outflow = sp.vstack(
            [along(axis, step / width, sp.diags_array(shares)) for axis in axes]
        ).T.tocsr()
        self.K = sp.csr_array(self.outflow @ self.differences)
        self.consistent = sp.csr_array(along(0, line_mass, line_mass))
        self.volumes = self.consistent.sum(axis=1)
        self.lumped, self.size = sp.diags_array(self.volumes, format="csr"), side**dimensions
        self.points = np.indices((side,) * dimensions).reshape(dimensions, -1).T * width
        self.wall = np.flatnonzero(self.points[:, 0] == 0)

    def spot(self, *centre, radius=0.1):
        """A load of one unit in all."""
        shape = self.volumes * np.exp(-np.square(self.points - centre).sum(axis=1) / radius**2)
        return shape / shape.sum()


@dataclass
class Body:
    """Each property is an expression of T with its function; the enthalpy adds to that of `E`."""

    grid: Grid
    loads: list = field(default_factory=list)
    E: object = None
    conductivity: tuple | None = None
    enthalpy: tuple | None = None
    wall: object = None  # a number, or the name of its input, which is the last
    spec: dict = field(default_factory=dict)

    def upload(self):
        grid, terms = self.grid, []
        variables = {} if self.conductivity else {"A": -grid.K}
        spec = {"initial_state": 300, "E": None if self.E is None else "E", "terms": terms}
        spec["tables"] = {"k": CONDUCTIVITY, "c": CAPACITY} if self.conductivity or self.enthalpy else {}
        spec["probes"] = {"first": 1 + grid.size // 3, "last": grid.size}
        variables |= {} if self.E is None else {"E": self.E}
        variables |= {"B": np.array(self.loads).T} if self.loads else {}
        if self.conductivity:
            variables |= {"inflow": -grid.outflow, "means": grid.means, "rises": grid.differences}
            flux, arguments = f"({self.conductivity[0]})*rise", {"T": "means", "rise": "rises"}
            terms.append({"matrix": "inflow", "expression": flux, "arguments": arguments})
        if self.enthalpy:
            variables["volumes"], arguments = grid.lumped, {"T": "identity"}
            terms.append(
                {"matrix": "volumes", "expression": self.enthalpy[0], "arguments": arguments, "storage": True}
            )
        if self.wall is not None:
            value = {"input": self.wall} if isinstance(self.wall, str) else self.wall
            spec["fixed"] = [{"row": f"1-{len(grid.wall)}", "value": value}]
        return variables, spec | self.spec

    def stored(self, x):
        own = self.grid.volumes * self.enthalpy[1](x) if self.enthalpy else 0.0
        return own + (0.0 if self.E is None else self.E @ x)

    def rate(self, x, inputs):
        grid = self.grid
        k = self.conductivity[1](grid.means @ x) if self.conductivity else 1.0
        heating = sum(load * value for load, value in zip(self.loads, inputs, strict=False))
        return heating - grid.outflow @ (k * (grid.differences @ x))

    def start(self, inputs):
        return self._walled(np.full(self.grid.size, 300.0), inputs(0.0))

    def _walled(self, x, inputs):
        if self.wall is not None:
            x[self.grid.wall] = inputs[-1] if isinstance(self.wall, str) else self.wall
        return x

    def residual(self, states, inputs, dt, scheme):
        """Of the last of these states, which begin with the initial one. `inputs` is a function of t."""
        t, (x, last, before) = dt * (len(states) - 1), (states[:1] + states)[:-4:-1]
        change, rate = self.stored(x) - self.stored(last), self.rate(x, inputs(t))
        if scheme == "crank_nicolson":
            rate = (rate + self.rate(last, inputs(t - dt))) / 2
        elif scheme == "bdf2" and len(states) > 2:
            change = 1.5 * change - 0.5 * (self.stored(last) - self.stored(before))
        return (change - dt * rate)[0 if self.wall is None else len(self.grid.wall) :]

    def solve(self, inputs, dt, steps, scheme="backward_euler"):
        """The (steps, n) states, with the wall's rows left out of the equations. For mild properties."""
        grid, states, free = self.grid, [self.start(inputs)], 0 if self.wall is None else len(self.grid.wall)
        for step in range(1, steps + 1):
            x = self._walled(states[-1].copy(), inputs(dt * step))
            weight = {"crank_nicolson": (1, 0.5), "bdf2": (1.5 if step > 1 else 1, 1)}.get(scheme, (1, 1))
            mass = sp.csr_array(grid.K.shape) if self.E is None else self.E
            if self.enthalpy:
                mass = mass + sp.diags_array(self.stored(x + 0.5) - self.stored(x - 0.5) - mass.sum(axis=1))
            k = self.conductivity[1](grid.means @ x) if self.conductivity else np.ones(grid.means.shape[0])
            matrix = weight[0] * mass + weight[1] * dt * grid.outflow @ sp.diags_array(k) @ grid.differences
            solve = factorised(sp.csr_array(matrix)[free:, free:])
            for damping in [1.0] * 20 + [0.25] * 400:
                x[free:] -= damping * (update := solve(self.residual([*states, x], inputs, dt, scheme)))
                if np.abs(update).max() < 1e-9:
                    break
            else:
                raise ArithmeticError("the reference did not converge")
            states.append(x)
        return np.array(states[1:])


K_OF_T = "k(T)", looked_up(CONDUCTIVITY)
H_OF_T = "integral(c(T), 300, T)", integral_of(looked_up(CAPACITY))


def melting(low, width, latent):
    """The enthalpy of a unit capacity, and of a latent heat that is taken up over this range."""
    text = f"T + {latent}*min(max((T - {low})/{width}, 0), 1)"
    return text, lambda x: x + latent * np.clip((x - low) / width, 0, 1)


GRID = Grid(24)
LOADS = [100 * GRID.spot(0.3, 0.3), 100 * GRID.spot(0.8, 0.7, radius=0.05)]
TIME = {"step": 0.005, "steps": 60}
INPUTS = ["1 + sin(20*t)", "2*step(t - 0.152)", "350 + 30*sin(30*t)"]  # the two loads, and the wall
FULL = {"adaptation": {"strategy": "full"}}


def input_values(t):
    return [1 + np.sin(20 * t), 2.0 * (t >= 0.152), 350 + 30 * np.sin(30 * t)]


def run(bench, body, scheme="backward_euler", model=None, time=TIME, **more):
    inputs = INPUTS[: len(body.loads)] + INPUTS[2:] * isinstance(body.wall, str)
    return bench.run(
        model or bench.add(*body.upload()), {**time, "scheme": scheme}, {"inputs": inputs}, **more
    )


def true_states(body, scheme="backward_euler"):
    known = vars(body).setdefault("known", {})
    if scheme not in known:
        known[scheme] = body.solve(input_values, TIME["step"], TIME["steps"], scheme)
    return known[scheme]


def probed(states):
    """At the probes that a body has by default."""
    return states[:, [states.shape[1] // 3, -1]]


def is_reduced(result):
    """Wholly, and with no warning but that the steps are long."""
    warnings = [warning for warning in result.simulation.warnings if "time step" not in warning]
    return result.summary.reduced_steps == len(result.outputs) and not warnings
