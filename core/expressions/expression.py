"""A parsed expression that evaluates on scalars and arrays."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from core.errors import InputError, suggest
from core.expressions.derivative import differentiate
from core.expressions.nodes import Call, Node
from core.expressions.parser import parse
from core.expressions.program import Program

_JUMPING = ("step", "pulse", "sign", "floor", "mod")


class Expression:
    def __init__(self, text: str, node: Node | None = None) -> None:
        self.text = text
        self.node = parse(text) if node is None else node

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._program(*(values[name] for name in self.names))[0]

    @property
    def numbers(self) -> list[float]:
        return [node for node in _walk(self.node) if isinstance(node, float)]

    def scalar(self, parameters: Mapping[str, float]) -> float:
        """The value as a coefficient of the model, which has to be finite."""
        with np.errstate(all="ignore"):
            value = float(self(parameters))
        if not math.isfinite(value):
            raise InputError(f"The coefficient {self.text!r} is {value} at {parameters}. Change them.")
        return value

    def derivative(self, variable: str) -> "Expression":
        return Expression(f"d({self.text})/d{variable}", differentiate(self.node, variable))

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node for node in _walk(self.node) if isinstance(node, str))

    @cached_property
    def operations(self) -> int:
        return sum(isinstance(node, Call) for node in _walk(self.node))

    def jumps_in(self, names: Iterable[str]) -> bool:
        """Whether it can be discontinuous in one of these variables."""
        calls = (node for node in _walk(self.node) if isinstance(node, Call) and node.name in _JUMPING)
        return any(isinstance(node, str) and node in names for call in calls for node in _walk(call))

    def require_names(self, known: Iterable[str]) -> "Expression":
        known = list(known)
        for name in sorted(self.names.difference(known)):
            cure = "Write exp(x) for powers of e." if name == "e" else suggest(name, known)
            raise InputError(f"Unknown name {name[:40]!r} in {self.text[:80]!r}. {cure}")
        return self

    @cached_property
    def _program(self) -> Program:
        return Program([(self.node, {})], list(self.names), {})


def _walk(node: Node) -> Iterable[Node]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call):
            pending.extend(node.operands)
