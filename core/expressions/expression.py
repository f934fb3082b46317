"""A parsed expression that evaluates on scalars and arrays."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from core.errors import InputError
from core.expressions.derivative import differentiate
from core.expressions.integral import integrate
from core.expressions.nodes import Call, Node, rebuilt, walk
from core.expressions.parser import parse, require_known, table_calls
from core.expressions.piecewise import Tables
from core.expressions.program import Program

_JUMPING = ("step", "pulse", "sign", "floor", "mod")


class Expression:
    """`tables` are the functions that it may call, beside the built-in ones."""

    def __init__(self, text: str, tables: Tables | None = None, node: Node | None = None) -> None:
        self.text, self.tables = text, tables or {}
        if node is None:
            require_known(text, self.tables)
            node = rebuilt(parse(text), self._resolved)
        self.node = node

    def _resolved(self, call: Call) -> Node:
        if call.name == "integral":
            return integrate(*call.operands)
        return Call(call.name, call.operands, self.tables.get(call.name))

    @property
    def lookups(self) -> list[tuple[str, "Expression"]]:
        """The name of each table that it calls, with the argument."""
        calls = table_calls(parse(self.text))
        return [(c.name, Expression(self.text, node=rebuilt(c.operands[0], self._resolved))) for c in calls]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._program(*(values[name] for name in self.names))[0]

    def scalar(self, parameters: Mapping[str, float]) -> float:
        """The value as a coefficient of the model, which has to be finite."""
        with np.errstate(all="ignore"):
            value = float(self(parameters))
        if not math.isfinite(value):
            raise InputError(f"The coefficient {self.text!r} is {value} at {parameters}. Change them.")
        return value

    def derivative(self, variable: str) -> "Expression":
        return Expression(f"d({self.text})/d{variable}", self.tables, differentiate(self.node, variable))

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node for node in walk(self.node) if isinstance(node, str))

    def jumps_in(self, names: Iterable[str]) -> bool:
        """Whether it can be discontinuous in one of these variables."""
        calls = (node for node in walk(self.node) if isinstance(node, Call) and node.name in _JUMPING)
        return any(isinstance(node, str) and node in names for call in calls for node in walk(call))

    def require_names(self, known: Iterable[str]) -> "Expression":
        require_known(self.text, self.tables, list(known))
        return self

    @cached_property
    def _program(self) -> Program:
        return Program([(self.node, {})], list(self.names), {})
