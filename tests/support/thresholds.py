"""Models whose terms are flat until a threshold is passed, and a structure near its jump.

Each lives on the unit square, with `side` x `side` unknowns and one input, and has an independent solve.
"""

import numpy as np
import scipy.sparse as sp

from tests.support import newton
from tests.support.suite import damped_case, structure_case

SIDE = 110
TIME = {"step": 0.02, "steps": 200}
TONE = 2 * np.pi  # the membrane's lowest
BOOSTS = {"noise": 4.0, "pulse": 1.5}  # they are brief, and would else stay under most thresholds


class Square:
    def __init__(self, side, is_held):
        """Its edge is held at zero, or else insulated."""
        width = 1 / (side + 1) if is_held else 1 / side
        difference = (
            sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side + 1, side), format="csr") / width
        )
        difference = difference if is_held else difference[1:-1]
        self.laplacian = -sp.csr_array(sp.kronsum(*[difference.T @ difference] * 2))
        self.points = (np.indices((side, side)).reshape(2, -1).T + (1 if is_held else 0.5)) * width
        self.eye = sp.eye_array(side**2, format="csr")

    def distances(self, *point):
        return np.linalg.norm(self.points - point, axis=1)

    def near(self, *point, count=1):
        """The rows that pick the unknowns nearest to a point."""
        return self.eye[np.argsort(self.distances(*point), kind="stable")[:count]]


class Plate(Square):
    """It loses heat everywhere, and is heated on a spot. An input of 1 would bring that to 1 in the end."""

    CONDUCTIVITY, LOSS, SPOT = 0.05, 2.0, (0.25, 0.25)

    def __init__(self, side):
        super().__init__(side, is_held=False)
        self.A = self.CONDUCTIVITY * self.laplacian - self.LOSS * self.eye
        load = np.exp(-((self.distances(*self.SPOT) / 0.12) ** 2))
        steady = newton.factorised(-self.A)(load)
        self.load, self.steady = load / steady.max(), steady / steady.max()
        self.C = sp.vstack([self.near(*self.SPOT), self.near(0.1, 0.5)], format="csr")

    def case(self, F, G, expression, value, derivative, **more):
        """With the term F value(G x). `expression` is `value`, of z."""

        def rate(x, t, u):
            return self.A @ x + self.load * u[0] + F @ value(G @ x)

        def slope(x):
            return self.A + F @ sp.diags_array(derivative(G @ x)) @ G

        variables = {"A": self.A, "B": self.load[:, None], "C": self.C, "F": F, "G": G}
        spec = {"terms": [{"matrix": "F", "expression": expression, "arguments": {"z": "G"}}]}
        more = {"variables": variables, "spec": spec, "boosts": BOOSTS, **more}
        invert = newton.first_order(self.eye, slope)
        return damped_case(rate, invert, np.zeros(len(self.load)), self.C, TIME, 1, self.eye, **more)


class Membrane(Square):
    """Held at its edge, under an even pressure. An input of 1 would bend its middle by 1 at rest."""

    def __init__(self, side):
        super().__init__(side, is_held=True)
        self.K = -(TONE**2) / (2 * np.pi**2) * self.laplacian
        self.load = np.ones(side**2) / newton.factorised(self.K)(np.ones(side**2)).max()
        self.C = sp.vstack([self.near(0.5, 0.5), self.near(0.25, 0.7)], format="csr")

    def case(self, G, expression, force, stiffness, damping_ratio, time, **more):
        """With the restoring force G' force(G q). `expression` is `force`, of z."""
        # Half of the lowest mode's damping grows with the frequency, as a material's does.
        damping = damping_ratio * (TONE * self.eye + self.K / TONE)
        variables = {"M": self.eye, "damping": damping, "K": self.K, "B": self.load[:, None], "C": self.C}
        spec = {"terms": [{"matrix": "F", "expression": expression, "arguments": {"z": "G"}}]}
        return structure_case(
            variables,
            lambda q: self.K @ q + G.T @ force(G @ q),
            lambda q: self.K + G.T @ sp.diags_array(stiffness(G @ q)) @ G,
            time,
            variables=variables | {"F": -G.T, "G": G},
            spec=spec,
            **more,
        )


def _switch(level, width):
    """From 0 to 1: as an expression, as a function, and its derivative."""
    return (
        f"(1 + tanh((z - {level})/{width}))/2",
        lambda z: (1 + np.tanh((z - level) / width)) / 2,
        lambda z: (1 - np.tanh((z - level) / width) ** 2) / (2 * width),
    )


def _thermostat(side, *sensor):
    """A sensor that is no output cuts the heater, at a fifth of what it would read in the end."""
    plate = Plate(side)
    G = plate.near(*sensor)
    level = float((G @ plate.steady)[0]) / 5
    heater = sp.csr_array(-plate.load[:, None] * (plate.load[:, None] > 1e-6 * plate.load.max()))
    return plate.case(heater, G, *_switch(level, level / 30))


def near_thermostat(side=SIDE):
    return _thermostat(side, 0.55, 0.3)


def far_thermostat(side=SIDE):
    """The sensor feels so little of the heater, and so late, that the plate swings widely."""
    return _thermostat(side, 0.85, 0.7)


def melting(side=SIDE):
    """The conductivity rises to 2.5 times its value between 0.3 and 0.33, by Kirchhoff's transform."""
    plate, low, high = Plate(side), 0.3, 0.33
    return plate.case(
        1.5 * plate.CONDUCTIVITY * plate.laplacian,
        plate.eye,
        f"(ramp(z - {low})^2 - ramp(z - {high})^2)/(2*({high} - {low}))",
        lambda z: (np.maximum(z - low, 0) ** 2 - np.maximum(z - high, 0) ** 2) / (2 * (high - low)),
        lambda z: np.clip((z - low) / (high - low), 0, 1),
    )


def ignition(side=SIDE):
    """Wherever it passes 0.4, the plate heats itself at a bounded rate, and the hot zone spreads."""
    plate = Plate(side)
    return plate.case(2 * plate.eye, plate.eye, *_switch(0.4, 0.04))


def _gap(membrane, G, stiffness):
    gap = 0.4
    return membrane.case(
        G,
        f"{stiffness}*ramp(z - {gap})",
        lambda z: stiffness * np.maximum(z - gap, 0),
        lambda z: stiffness * (z >= gap),
        0.2,
        {**TIME, "scheme": "bdf2"},
        resonance=TONE,
        boosts=BOOSTS,
    )


def stop(side=SIDE):
    """A gap that closes on five rows, at no output. Together they are ten times as stiff as the membrane."""
    membrane = Membrane(side)
    return _gap(membrane, membrane.near(0.6, 0.45, count=5), 10 * TONE**2 * side**2 / 4 / 5)


def floor(side=SIDE):
    """A gap that closes on up to half of the rows, against a bed 50 times as stiff as the membrane."""
    membrane = Membrane(side)
    return _gap(membrane, membrane.eye, 50 * TONE**2)


def duffing(side=SIDE, amplitude=0.35):
    """A membrane on a cubic bed, driven a quarter above resonance. It jumps at an amplitude of 0.33."""
    membrane, bed = Membrane(side), TONE**2
    return membrane.case(
        membrane.eye,
        f"{bed}*z^3",
        lambda z: bed * z * z * z,
        lambda z: 3 * bed * z * z,
        0.02,
        {"step": 0.03, "steps": 400, "scheme": "crank_nicolson"},
        resonance=1.25 * TONE,
        amplitude=amplitude,
        boosts=BOOSTS,
    )


CASES = (near_thermostat, far_thermostat, stop, floor, melting, ignition, duffing)
