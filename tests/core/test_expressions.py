import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core.errors import InputError
from core.expressions import Expression
from core.expressions.nodes import FUNCTIONS
from core.expressions.program import Program

# Pairs of text and the same function in plain Python, built up together.
leaves = st.just(("z", lambda z: z)) | st.integers(1, 9).map(lambda n: (f"{n / 4}", lambda z: n / 4))


def grow(inner):
    unary = [("sin", math.sin), ("tanh", math.tanh), ("atan", math.atan), ("-", lambda a: -a)]
    binary = [
        ("({}) + ({})", lambda a, b: a + b),
        ("({}) - ({})", lambda a, b: a - b),
        ("({}) * ({})", lambda a, b: a * b),
        ("({}) / (1 + ({})^2)", lambda a, b: a / (1 + b**2)),
        ("(2 + cos({}))^sin({})", lambda a, b: (2 + math.cos(a)) ** math.sin(b)),
    ]
    return st.builds(
        lambda f, a: (f"{f[0]}({a[0]})", lambda z: f[1](a[1](z))), st.sampled_from(unary), inner
    ) | st.builds(
        lambda f, a, b: (f[0].format(a[0], b[0]), lambda z: f[1](a[1](z), b[1](z))),
        st.sampled_from(binary),
        inner,
        inner,
    )


@given(st.recursive(leaves, grow, max_leaves=8), st.floats(-2, 2))
def test_value_and_derivative_match_plain_python(pair, z):
    text, function = pair
    expression = Expression(text)
    assert expression({"z": z}) == pytest.approx(function(z), abs=1e-12)
    slope = (function(z + 1e-6) - function(z - 1e-6)) / 2e-6
    assert expression.derivative("z")({"z": z}) == pytest.approx(slope, rel=1e-5, abs=1e-6)


@settings(max_examples=500)
@given(st.text(max_size=30) | st.text("z t+-*/^().,019e_[]'\":=<lambdsinxp\\\n", max_size=20))
def test_any_text_is_refused_or_evaluates_to_a_real_number(text):
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        value = Expression(text).require_names(["z", "t"])({"z": -0.5, "t": 0.0})
        assert isinstance(value, float)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_the_right_partial_derivatives(name):
    point = dict(zip("abc", (0.63, 0.27, 0.9)[: len(FUNCTIONS[name].partials)], strict=False))
    expression = Expression(f"{name}({', '.join(point)})")
    for variable, value in point.items():
        ahead, behind = (expression({**point, variable: value + h}) for h in (1e-6, -1e-6))
        assert expression.derivative(variable)(point) == pytest.approx((ahead - behind) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1 + 2*t^2", [1, 3, 9, 19]),
        ("-t^2", [0, -1, -4, -9]),
        ("2^t^2", [1, 2, 16, 512]),
        ("step(t - 1)", [0, 1, 1, 1]),
        ("ramp(t - 1)", [0, 0, 1, 2]),
        ("pulse(t, 1, 3)", [0, 1, 1, 0]),
    ],
)
def test_powers_and_signals(text, values):
    times = np.arange(4.0)
    assert Expression(text)({"t": times}).tolist() == values
    assert times.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("__import__('os')", "Unknown function"),
        ("t.real", "not allowed"),
        ("[t]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("1,5", "has a comma"),
        ("1j", "not allowed"),
        ("sine(t)", "Did you mean 'sin'"),
        ("pulse(t)", r"pulse\(t, start, end\)"),
        ("2 t", "Cannot read"),
        ("1e999", "too large"),
        ("-" * 200 + "t", "levels deep"),
        ("t+" * 3000 + "t", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_their_cause(text, says):
    with pytest.raises(InputError, match=says):
        Expression(text)


def test_huge_powers_overflow_instead_of_computing_forever():
    with np.errstate(over="ignore"):
        assert Expression("9^9^9^9")({}) == math.inf


def test_what_expressions_share_is_computed_once_and_constants_beforehand():
    texts = ["exp(a*b + k^2) + a^5", "b*a - exp(b*a + k*k)", "a", "2*k"]
    program = Program([(Expression(text).node, {}) for text in texts], ["a", "b"], {"k": 0.5})
    a, b = np.random.default_rng(0).random((2, 7))
    shared, kept = np.exp(a * b + 0.25), a.copy()
    for found, true in zip(program(a, b), [shared + a**5, a * b - shared, a, 1.0], strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-14)
    assert len(program) == 8 and (a == kept).all()
