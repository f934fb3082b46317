"""Evaluates several expressions together, with each distinct subexpression computed once."""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from core.expressions.nodes import FUNCTIONS, Call, Node
from core.expressions.piecewise import Piecewise

# Division and powers go through NumPy, so that 1/0 is inf and (-1)^0.5 is NaN for scalars too.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "**": np.power,
    "neg": operator.neg,
}
_LARGEST_POWER = 16  # whole powers up to it take a few products, which are many times faster than `pow`

Formula = tuple[Node, Mapping[str, Hashable]]  # a tree, and the variables that some of its names stand for


class Program:
    """A list of operations on numbered values: the `variables`, constants, and each operation's result.

    What depends on `constants` alone is evaluated here, once.
    """

    def __init__(
        self, formulas: Sequence[Formula], variables: Sequence[Hashable], constants: Mapping[Any, Any]
    ) -> None:
        self._constants = constants
        self._numbers: dict[Hashable, int] = {name: number for number, name in enumerate(variables)}
        self._values: list[Any] = [None] * len(variables)
        self._operations: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        results = [self._number(node, names, {}) for node, names in formulas]
        self._compile(results)

    def __len__(self) -> int:
        return len(self._operations)

    def __call__(self, *variables: Any) -> list[Any]:
        """The formulas' values. They are not to be changed, as they may be constants or variables."""
        values = self._values.copy()
        values[: len(variables)] = variables
        for place, function, operands in self._steps:
            values[place] = function(*operands(values))
        return [values[place] for place in self._results]

    def _number(self, node: Node, names: Mapping[str, Hashable], seen: dict[Call, int]) -> int:
        if isinstance(node, str):
            name = names.get(node, node)
            return self._numbers[name] if name in self._numbers else self._add(name, self._constants[name])
        if not isinstance(node, Call):
            return self._numbers[node] if node in self._numbers else self._add(node, node)
        if node not in seen:  # a derivative's tree shares its branches
            operands = [self._number(operand, names, seen) for operand in node.operands]
            exponent = node.operands[-1] if node.name == "**" else None
            if isinstance(exponent, float) and exponent in range(1, _LARGEST_POWER + 1):
                seen[node] = self._power(operands[0], int(exponent))
            else:
                seen[node] = self._apply(node.name, *operands, table=node.table)
        return seen[node]

    def _power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        root = self._power(base, exponent // 2)
        square = self._apply("*", root, root)
        return self._apply("*", square, base) if exponent % 2 else square

    def _apply(self, name: str, *operands: int, table: Piecewise | None = None) -> int:
        key = Call, table or name, *(sorted(operands) if name in "+*" else operands)
        if key in self._numbers:
            return self._numbers[key]
        function = table or _OPERATORS.get(name) or FUNCTIONS[name].evaluate
        known = [self._values[operand] for operand in operands]
        if any(value is None for value in known):
            self._operations.append((len(self._values), function, operands))
            return self._add(key, None)
        with np.errstate(all="ignore"):
            return self._add(key, function(*known))

    def _add(self, key: Hashable, value: Any) -> int:
        self._numbers[key] = len(self._values)
        self._values.append(value)
        return len(self._values) - 1

    def _compile(self, results: list[int]) -> None:
        """A result takes the place of one that is no longer needed, so few long arrays are alive at once."""
        last_use = {operand: number for number, _, operands in self._operations for operand in operands}
        last_use |= dict.fromkeys(results, -1)
        places, free = list(range(len(self._values))), list[int]()
        self._steps = []
        for number, function, operands in self._operations:
            read = [places[operand] for operand in operands]
            free += [places[n] for n in set(operands) if last_use[n] == number and self._values[n] is None]
            places[number] = free.pop() if free else number
            picks = read if len(read) > 1 else [slice(read[0], read[0] + 1)]
            self._steps.append((places[number], function, operator.itemgetter(*picks)))
        self._results = [places[result] for result in results]
