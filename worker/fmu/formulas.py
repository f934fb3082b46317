"""C from parsed expressions. Only numbers and our own words enter it, never a name of the user's."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from core.arrays import Array
from core.expressions.nodes import FUNCTIONS, Call, Node
from core.expressions.piecewise import Piecewise

_OWN = ("min", "max", "sign", "step", "ramp", "pulse", "mod")  # functions.c has these; math.h has the others
_CALLS = {name: f"{name}_of" if name in _OWN else name for name in FUNCTIONS} | {"abs": "fabs", "**": "pow"}
_OPERATORS = {"+": "{} + {}", "-": "{} - {}", "*": "{} * {}", "/": "{} / {}", "neg": "-{}"}
_WHOLE_POWERS = range(1, 65)  # take a few products, which are many times faster than `pow`

Formula = tuple[Node, Mapping[str, str]]  # a tree, and the C that each of its names stands for


def number(value: float) -> str:
    if math.isfinite(value):
        return f"({float(value)!r})"
    return "log(-1.0)" if math.isnan(value) else f"({math.copysign(1, value)} * exp(1e3))"


def array(name: str, values: Iterable[float] | Array, kind: str = "double") -> str:
    """With an entry to spare, as C has no empty arrays; and in short lines, which some compilers need."""
    texts = [f"{value!r}," for value in [*np.ravel(np.array(values)).tolist(), 0]]
    lines = ("    " + " ".join(texts[start : start + 8]) for start in range(0, len(texts), 8))
    return "\n".join([f"static const {kind} {name}[] = {{", *lines, "};"])


class Writer:
    """`parts` are the functions so far, each after the tables that it is the first to call."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self._tables: dict[Piecewise, str] = {}

    def function(self, name: str, formulas: Iterable[Formula], points: int) -> None:
        """A `Formulas` over the points `i`. What the formulas share is computed once."""
        values: dict[str, str] = {}
        results = [self._value(node, names, values, {}) for node, names in formulas]
        lines = [
            f"static void {name}(const Moment *at, const double *arguments, double *results) {{",
            f"    EACH(i, {points}) {{",
            *(f"        const double {variable} = {code};" for code, variable in values.items()),
            *(f"        results[{index * points} + i] = {code};" for index, code in enumerate(results)),
        ]
        self.parts.append("\n".join([*lines, "    }", "}"]))

    def _value(
        self, node: Node, names: Mapping[str, str], values: dict[str, str], seen: dict[Call, str]
    ) -> str:
        if not isinstance(node, Call):
            return names[node] if isinstance(node, str) else number(node)
        if node not in seen:  # a derivative's tree shares its branches
            operands = [self._value(operand, names, values, seen) for operand in node.operands]
            seen[node] = values.setdefault(self._call(node, operands), f"v{len(values)}")
        return seen[node]

    def _call(self, call: Call, operands: list[str]) -> str:
        if table := call.table:
            counts = f"{len(table.breaks)}, {len(table.coefficients)}"
            return f"piecewise({self._table(table)}, {counts}, {operands[0]})"
        if call.name in _OPERATORS:
            return _OPERATORS[call.name].format(*operands)
        if (
            call.name == "**"
            and isinstance(exponent := call.operands[1], float)
            and exponent in _WHOLE_POWERS
        ):
            return f"whole_power({operands[0]}, {int(exponent)})"
        return f"{_CALLS[call.name]}({', '.join(operands)})"

    def _table(self, table: Piecewise) -> str:
        if table not in self._tables:
            name = self._tables[table] = f"TABLE_{len(self._tables)}"
            self.parts.append(array(name, np.append(table.breaks, table.coefficients[::-1].T)))
        return self._tables[table]
