"""Runs FMUs in FMPy, and a rod with every part of the model form that SciPy solves independently."""

import io
import tempfile

import fmpy
import numpy as np
import scipy.sparse as sp
from fmpy.fmi2 import FMU2Slave
from scipy.integrate import solve_ivp


class Slave:
    """Initialised with these values, and addressed by names."""

    def __init__(self, content, **values):
        self._folder = tempfile.TemporaryDirectory()
        self.about = fmpy.read_model_description(fmpy.extract(io.BytesIO(content), self._folder.name))
        identifier = self.about.coSimulation.modelIdentifier
        self._unit = FMU2Slave(
            guid=self.about.guid, unzipDirectory=self._folder.name, modelIdentifier=identifier
        )
        self.variables, self.time = {own.name: own for own in self.about.modelVariables}, 0.0
        self.instantiate()
        self.setupExperiment()
        self.enterInitializationMode()
        self.set(**values)
        self.exitInitializationMode()

    def __getattr__(self, name):
        return getattr(self._unit, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.freeInstance()
        self._folder.cleanup()

    def set(self, **values):
        self.setReal([self.variables[name].valueReference for name in values], list(values.values()))

    def get(self, *names):
        return self.getReal([self.variables[name].valueReference for name in names])

    def step(self, length, **values):
        self.set(**values)
        self.doStep(self.time, length)
        self.time += length


NODES = 60
CONDUCTIVITY = {"at": [280, 320, 400, 600], "values": [2.0, 1.7, 1.0, 0.8]}
OUTPUTS = "hottest", "time", "coldest"
_X = np.linspace(0, 1, NODES)
_HEATED = np.exp(-(((_X - 0.6) / 0.15) ** 2))


def rod():
    """One end follows `wall`. Its conductivity is a table, its capacity rises, and it loses heat."""
    slope = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(NODES - 1, NODES)) * (NODES - 1)
    matrices = {
        "E": sp.csr_array((NODES, NODES)),
        "slope": slope,
        "F": -slope.T,
        "mean": abs(slope) / (2 * (NODES - 1)),
        "ones": np.ones((NODES, 1)),
        "B": _HEATED[:, None],
    }
    spec = {
        "parameters": {"h": 2.0, "scale": 1.0, "heat": 1.0},
        "tables": {"k": CONDUCTIVITY},
        "E": "E",
        "A": [{"matrix": "identity", "coefficient": "-h"}],
        "c": [{"matrix": "ones", "coefficient": "300*h"}],
        "terms": [
            {"matrix": "F", "expression": "scale*k(T)*g/10", "arguments": {"T": "mean", "g": "slope"}},
            {"expression": "heat*(T + (T - 300)^2/600)", "arguments": {"T": "identity"}, "storage": True},
        ],
        "fixed": [{"row": 1, "value": {"input": "wall"}}],
        "probes": dict(zip(OUTPUTS, [{"max": "all"}, {"row": 15}, {"min": "rows 10-60"}], strict=True)),
        "inputs": ["power", "wall"],
        "initial_state": 300,
    }
    return matrices, spec


def rod_outputs(steps, first=300.0):
    """After each step, which is a length with the inputs and parameters that hold over it."""

    def rate(_, free, power, wall, h=2.0, scale=1.0, heat=1.0):
        T = np.append(wall, free)
        k = np.interp((T[1:] + T[:-1]) / 2, CONDUCTIVITY["at"], CONDUCTIVITY["values"])
        flows = np.append(scale * k * np.diff(T) * (NODES - 1) ** 2 / 10, 0.0)
        return (np.diff(flows) - h * (free - 300) + power * _HEATED[1:]) / (heat * (1 + (free - 300) / 300))

    free, found = np.full(NODES - 1, first), []
    for length, values in steps:
        own = lambda t, free, values=values: rate(t, free, **values)  # noqa: E731
        free = solve_ivp(own, (0, length), free, "LSODA", rtol=1e-9, atol=1e-7, lband=1, uband=1).y[:, -1]
        found.append([max(free.max(), values["wall"]), free[13], free[8:].min()])
    return np.array(found)
