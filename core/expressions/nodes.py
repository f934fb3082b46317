"""The syntax tree, and the functions that an expression may call."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from core.expressions.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Call:
    """An operator (`+`, `-`, `*`, `/`, `**`, `neg`), a function or a table, with its operands."""

    name: str
    operands: tuple["Node", ...]
    table: Piecewise | None = None


Node: TypeAlias = float | str | Call  # a number, a variable, or a call


def walk(node: Node) -> Iterator[Node]:
    """Each node of the tree. A branch that is shared comes once."""
    pending, seen = [node], set[Call]()
    while pending:
        if not isinstance(node := pending.pop(), Call):
            yield node
        elif node not in seen:
            yield node
            seen.add(node)
            pending.extend(node.operands)


def rebuilt(node: Node, change: Callable[[Call], Node]) -> Node:
    """With each call changed, the inner ones first."""
    if not isinstance(node, Call):
        return node
    return change(Call(node.name, tuple(rebuilt(operand, change) for operand in node.operands), node.table))


@dataclass(frozen=True)
class Function:
    """`partials` holds the derivative by each argument, written in the arguments `a`, `b`, `c`."""

    evaluate: Callable[..., Any]
    partials: tuple[str, ...]


def _step(a: Any) -> Any:
    return np.heaviside(a, 1.0)


FUNCTIONS = {
    "sin": Function(np.sin, ("cos(a)",)),
    "cos": Function(np.cos, ("-sin(a)",)),
    "tan": Function(np.tan, ("1/cos(a)**2",)),
    "asin": Function(np.arcsin, ("1/sqrt(1-a**2)",)),
    "acos": Function(np.arccos, ("-1/sqrt(1-a**2)",)),
    "atan": Function(np.arctan, ("1/(1+a**2)",)),
    "sinh": Function(np.sinh, ("cosh(a)",)),
    "cosh": Function(np.cosh, ("sinh(a)",)),
    "tanh": Function(np.tanh, ("1-tanh(a)**2",)),
    "exp": Function(np.exp, ("exp(a)",)),
    "log": Function(np.log, ("1/a",)),
    "log10": Function(np.log10, ("1/(a*log(10))",)),
    "sqrt": Function(np.sqrt, ("0.5/sqrt(a)",)),
    "abs": Function(np.abs, ("sign(a)",)),
    "sign": Function(np.sign, ("0",)),
    "floor": Function(np.floor, ("0",)),
    "mod": Function(np.mod, ("1", "-floor(a/b)")),
    "min": Function(np.minimum, ("step(b-a)", "1-step(b-a)")),
    "max": Function(np.maximum, ("step(a-b)", "1-step(a-b)")),
    "step": Function(_step, ("0",)),
    "ramp": Function(lambda a: np.maximum(a, 0.0), ("step(a)",)),
    "pulse": Function(lambda a, b, c: _step(a - b) * (1.0 - _step(a - c)), ("0", "0", "0")),
}

USAGE = {
    "integral": "integral(c(T), 300, T)",
    "step": "step(t - start)",
    "ramp": "ramp(t - start)",
    "pulse": "pulse(t, start, end)",
}
