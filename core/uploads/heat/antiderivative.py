"""The integral of a property over the temperature `T`, as an expression."""

import ast
import contextlib
import re
from collections.abc import Mapping

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.expressions import Expression, Piecewise

_SPACING, _HOTTEST = 0.02, 5000.0  # kelvin: finer than a calorimeter resolves, and beyond any solid
_TOLERANCE = 1e-5  # relative; far below what is known of any material
_DIVERGED = 1e9  # times a formula's size at the start: a fit has then left its range, or met a pole
_GAUSS_POINTS = 12  # enough for a power or an exponential over a tenfold range of temperatures
_MOST_SUMMANDS = 32  # after multiplying out


def antiderivative(
    text: str, start: float, parameters: Mapping[str, float], tables: dict[str, Piecewise]
) -> str:
    """From `start` to T. It is exact where `integral` is, and may else add to the `tables`."""
    with contextlib.suppress(InputError):
        return Expression(f"integral({text}, {start!r}, T)", tables).text
    summands = _separated(ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body)
    return " + ".join(f"{factor}*{_of_one(law, start, parameters, tables)}" for factor, law in summands)


def _of_one(text: str, start: float, parameters: Mapping[str, float], tables: dict[str, Piecewise]) -> str:
    with contextlib.suppress(InputError):
        return Expression(f"integral({text}, {start!r}, T)", tables).text
    at, values = _sampled(law := Expression(text, tables), start, parameters)
    if law.names == {"T"}:
        tables[name := f"formula_{len(tables) + 1}"] = _tabulated(at, values)
        return f"integral({name}(T), {start!r}, T)"
    gauss = _by_gauss(text, start)
    true = _SPACING * (values.cumsum() - values / 2)  # the trapezoidal rule
    true -= np.interp(start, at, true)
    is_likely = (start / 2 <= at) & (at <= 10 * max(start, 300))
    errors = abs(_values(Expression(gauss, tables), at[is_likely], parameters) - true[is_likely])
    if not errors.max() <= _TOLERANCE * abs(true[is_likely]).max():
        raise InputError(
            f"{text[:80]!r} has a parameter inside a function of T that is not smooth. Put a number in its "
            "place, or let the parameter multiply the function."
        )
    return gauss


def at_temperature(text: str, temperature: str) -> str:
    return "(" + re.sub(r"\bT\b", f"({temperature})", text) + ")"


def _separated(node: ast.expr) -> list[tuple[str, str]]:
    """As a sum of factors without T, times functions of T."""
    if not _varies(node):
        return [(f"({ast.unparse(node)})", "1")]
    found = []
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            found = [(f"(-{factor})", law) for factor, law in _separated(operand)]
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            found = _separated(left) + _separated(
                right if isinstance(sign, ast.Add) else ast.UnaryOp(ast.USub(), right)
            )
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            found = [
                (_product(a, b), _product(f, g)) for a, f in _separated(left) for b, g in _separated(right)
            ]
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            below = f"/({ast.unparse(right)})"
            found = [(a, f + below) if _varies(right) else (a + below, f) for a, f in _separated(left)]
    return found if 0 < len(found) <= _MOST_SUMMANDS else [("1", f"({ast.unparse(node)})")]


def _varies(node: ast.expr) -> bool:
    return any(isinstance(inner, ast.Name) and inner.id == "T" for inner in ast.walk(node))


def _product(left: str, right: str) -> str:
    return right if left == "1" else left if right == "1" else f"{left}*{right}"


def _values(law: Expression, at: Array, parameters: Mapping[str, float]) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(law({**parameters, "T": at}))


def _sampled(law: Expression, start: float, parameters: Mapping[str, float]) -> tuple[Array, Array]:
    """Around the start, as far as the law has sensible values. A start below 200 may be in Celsius."""
    at = np.arange(_SPACING if start > 200 else -273.0, _HOTTEST, _SPACING)
    values, first = _values(law, at, parameters), min(int(np.searchsorted(at, start)), len(at) - 1)
    breaks = np.cumsum(is_wild := ~(abs(values) < _DIVERGED * max(1, abs(values[first]))))
    is_kept = (breaks == breaks[first]) & ~is_wild
    if is_kept.sum() < 3:
        raise InputError(f"{law.text[:80]!r} has no finite values near {start:g} K. Correct it.")
    return at[is_kept], values[is_kept]


def _tabulated(at: Array, values: Array) -> Piecewise:
    """A line over n samples with the second difference d is off by d n^2 / 8, which spaces the points."""
    bends = abs(np.diff(values, 2)) / (
        abs(values[1:-1]) + abs(values).max() / _DIVERGED + np.finfo(float).tiny
    )
    is_kept = np.diff(np.floor(np.sqrt(bends / (8 * _TOLERANCE)).clip(max=1).cumsum()), prepend=0) > 0
    kept = np.r_[True, is_kept, True]
    return Piecewise.through(at[kept].tolist(), values[kept].tolist())


def _by_gauss(text: str, start: float) -> str:
    places, weights = (own.tolist() for own in np.polynomial.legendre.leggauss(_GAUSS_POINTS))
    rise = f"(T - {start!r})"
    values = (at_temperature(text, f"{start!r} + {(place + 1) / 2}*{rise}") for place in places)
    mean = " + ".join(f"{weight / 2}*{value}" for weight, value in zip(weights, values, strict=True))
    return f"{rise}*({mean})"
