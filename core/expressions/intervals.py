"""Interval arithmetic: bounds on all that an expression does between two times, with no sampling."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from core.expressions.nodes import FUNCTIONS, Call, Node
from core.expressions.piecewise import Piecewise

Interval = tuple[Any, Any]  # the least and the greatest value: numbers, or arrays with one for each cell


class Enclosure:
    """Bounds of an expression over cells of time, with its other variables `held` still.

    Each of the `branches` bounds a whole number that tells which smooth piece of a call such as `step` or
    `mod` applies. In a cell where all of them are fixed, the expression has no jump and no kink.
    """

    def __init__(self, node: Node, held: Mapping[str, float], times: Interval) -> None:
        self._held, self._times = held, times
        self.branches: list[Interval] = []
        with np.errstate(all="ignore"):
            self.least, self.greatest = self._of(node)

    def _of(self, node: Node) -> Interval:
        if not isinstance(node, Call):
            if node == "t":
                return self._times
            return (np.float64(self._held[node] if isinstance(node, str) else node),) * 2
        operands = [self._of(operand) for operand in node.operands]
        least, greatest = (
            self._table(node.table, *operands) if node.table else self._call(node.name, *operands)
        )
        # A function that is defined in only a part of the cell may take any value towards the rest.
        is_partial = np.isnan(least) != np.isnan(greatest)
        return np.where(is_partial, -np.inf, least), np.where(is_partial, np.inf, greatest)

    def _call(self, name: str, a: Interval, b: Interval = (0.0, 0.0), c: Interval = (0.0, 0.0)) -> Interval:
        match name:
            case "+":
                return a[0] + b[0], a[1] + b[1]
            case "-":
                return _minus(a, b)
            case "neg":
                return _minus(b, a)
            case "*":
                return _corners(np.multiply, a, b)
            case "/":
                return _quotient(a, b)
            case "**":
                return _power(a, b)
            case "sin" | "cos":
                return _wave(FUNCTIONS[name].evaluate, a, np.pi / 2 if name == "sin" else 0.0)
            case "tan":
                return _unbounded_where(_holds(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1])))
            case "asin" | "acos":
                ends = _rising(name, (np.maximum(a[0], -1.0), np.minimum(a[1], 1.0)))
                return np.minimum(*ends), np.maximum(*ends)
            case "cosh":
                return _rising("cosh", _size(a))
            case "step" | "sign" | "floor":
                return self._branch(name, a)
            case "pulse":
                on, off = self._branch("step", _minus(a, b)), self._branch("step", _minus(a, c))
                return on[0] * (1 - off[1]), on[1] * (1 - off[0])
            case "mod":
                first, last = self._branch("floor", _quotient(a, b))
                within = _corners(np.subtract, a, _corners(np.multiply, (first, last), b))
                whole = np.minimum(b[0], 0.0), np.maximum(b[1], 0.0)
                return np.clip(within[0], *whole), np.clip(within[1], *whole)
            case "abs" | "ramp":
                self._branch("step", a)
                return _size(a) if name == "abs" else _rising(name, a)
            case "min" | "max":
                self._branch("step", _minus(a, b))
                return _rising(name, a, b)
        return _rising(name, a)

    def _table(self, table: Piecewise, a: Interval) -> Interval:
        """Its branches are its pieces."""
        self.branches.append(
            (table.breaks.searchsorted(a[0], "right"), table.breaks.searchsorted(a[1], "right"))
        )
        return table.bounds(*a)

    def _branch(self, name: str, argument: Interval) -> Interval:
        self.branches.append(_rising(name, argument))
        return self.branches[-1]


def _rising(name: str, *arguments: Interval) -> Interval:
    least, greatest = (FUNCTIONS[name].evaluate(*ends) for ends in zip(*arguments, strict=True))
    return least, greatest


def _minus(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


def _size(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _corners(function: Any, a: Interval, b: Interval) -> Interval:
    w, x, y, z = (function(left, right) for left in a for right in b)
    return np.fmin(np.fmin(w, x), np.fmin(y, z)), np.fmax(np.fmax(w, x), np.fmax(y, z))


def _unbounded_where(is_unbounded: Any, values: Interval) -> Interval:
    return np.where(is_unbounded, -np.inf, values[0]), np.where(is_unbounded, np.inf, values[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    return _unbounded_where((b[0] <= 0) & (b[1] >= 0), _corners(np.divide, a, b))


def _power(a: Interval, b: Interval) -> Interval:
    """It is monotonic on either side of a base of zero."""
    nearest = np.clip(0.0, *a)
    below, above = _corners(np.power, (a[0], nearest), b), _corners(np.power, (nearest, a[1]), b)
    values = np.fmin(below[0], above[0]), np.fmax(below[1], above[1])
    return _unbounded_where((nearest == 0) & (b[0] < 0), values)


def _holds(a: Interval, point: float, period: float) -> Any:
    """Whether the point lies in the interval, or does so whole periods away."""
    return np.floor((a[1] - point) / period) > np.floor((a[0] - point) / period)


def _wave(function: Any, a: Interval, crest: float) -> Interval:
    ends = function(a[0]), function(a[1])
    return (
        np.where(_holds(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends)),
        np.where(_holds(a, crest, 2 * np.pi), 1.0, np.maximum(*ends)),
    )
