"""Jumps, kinks and narrow pulses are found from an input's text, wherever they are."""

import numpy as np
import pytest

from core.expressions import Expression
from core.expressions.intervals import Enclosure
from core.expressions.nodes import FUNCTIONS
from core.models.edges import Signal
from core.specs.problem import Table


@pytest.mark.parametrize(
    ("given", "times", "jumps"),
    [
        ("1 + 100*pulse(t, 3.001, 3.0010001)", [3.001, 3.0010001], [100, -100]),
        ("step(5 - t) + ramp(t - a)", [2.5, 5], [0, -1]),
        ("(t - 4)*step(t - 4)", [4], [0]),
        ("pulse(mod(t, 4), 1, 1.5)", [1, 1.5, 4, 5, 5.5, 8, 9, 9.5], [1, -1, 0, 1, -1, 0, 1, -1]),
        ("sign(sin(t))", np.pi * np.arange(1, 4), [-2, 2, -2]),
        ("step(1e-12 - (t - 7)^2)", [7 - 1e-6, 7 + 1e-6], [1, -1]),
        ("min(t^2, 9) + abs(cos(t/2) - 0.5)", [2 * np.pi / 3, 3], [0, 0]),
        ("floor(t/5)", [5, 10], [1, 1]),
        ("max(t, t) + sign(t) + sin(t)", [], []),
        (3.0, [], []),
        (Table(times=[-1, 2, 2, 3, 11], values=[0, 0, 5, 1, 1]), [2, 3], [5, 0]),
    ],
)
def test_edges_are_found(given, times, jumps):
    edges = Signal(given, {"a": 2.5}).edges(0.0, 10.0, most=1000)
    np.testing.assert_allclose(edges.times, times, rtol=1e-14)
    np.testing.assert_allclose(edges.jumps, jumps, rtol=1e-9)


def test_random_pulses_are_found_to_the_last_digit():
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, 86400, 20)
    edges = np.column_stack([starts, starts + 10 ** rng.uniform(-6, 1, 20)])
    text = " + ".join(f"pulse(t, {a}, {b})" for a, b in edges.tolist())
    assert Signal(text, {}).edges(0.0, 86400.0).times.tolist() == sorted(edges.ravel())


def test_a_search_among_too_many_edges_ends():
    assert len(Signal("sign(sin(1e6*t))", {}).edges(0.0, 1e5, most=500).times) >= 500


def test_an_outline_shows_a_narrow_smooth_pulse():
    signal = Signal("sin(t/1e4) + 0.1*exp(-((t - 31415.9)/1e-3)^2)", {})
    times = signal.outline(0.0, 86400.0, 1e-3)
    assert len(times) < 20_000
    assert (signal(times) - np.sin(times / 1e4)).max() == pytest.approx(0.1, abs=2e-3)


CALLS = [
    f"{name}({', '.join(['t - 1', '2 - t/3', '3'][: len(f.partials)])})" for name, f in FUNCTIONS.items()
]


@pytest.mark.parametrize("text", [*CALLS, "-t*(t - 2)", "1/(t - 1)", "t^2", "t^3", "t^-2", "t^0.5", "2^t"])
def test_bounds_hold_every_value(text):
    rng, expression = np.random.default_rng(1), Expression(text)
    begins = rng.uniform(-8, 8, 300)
    ends = begins + 10 ** rng.uniform(-3, 1, 300)
    bounds = Enclosure(expression.node, {}, (begins, ends))
    with np.errstate(all="ignore"):
        values = expression({"t": np.linspace(begins, ends, 50)})
    is_within = (bounds.least - 1e-12 <= values) & (values <= bounds.greatest + 1e-12)
    assert (is_within | np.isnan(values)).all()
