"""The exact integral of a sum of products of tables and powers, as an enthalpy needs it."""

from functools import reduce
from itertools import product
from typing import NamedTuple

from core.errors import InputError
from core.expressions.nodes import Call, Node, walk
from core.expressions.piecewise import Piecewise

_MOST_SUMMANDS = 256  # after multiplying out, as (a + b x)^8 gives
_HIGHEST_POWER = 8  # of a sum, or beside a table


class _Summand(NamedTuple):
    """factor x^power times the tables at x. The factor does not depend on x."""

    factor: Node = 1.0
    power: float = 0.0
    tables: tuple[Piecewise, ...] = ()


class _NoClosedFormError(Exception):
    pass


def integrate(integrand: Node, start: Node, variable: Node) -> Node:
    if not (isinstance(start, float) and isinstance(variable, str)):
        raise InputError("integral runs from a number to a name. Write it like integral(c(T), 300, T).")
    try:
        parts = [_integrated(summand, start, variable) for summand in _summands(integrand, variable)]
    except (_NoClosedFormError, OverflowError):
        raise InputError(
            f"This function of {variable} cannot be integrated exactly. Give it as a table, or build it from "
            f"tables of {variable}, powers of {variable}, sums and products."
        ) from None
    return reduce(lambda left, right: Call("+", (left, right)), parts)


def _integrated(summand: _Summand, start: float, variable: str) -> Node:
    factor, power, tables = summand
    if tables:
        if power not in range(_HIGHEST_POWER + 1):
            raise _NoClosedFormError
        whole = reduce(Piecewise.times, tables)
        for _ in range(int(power)):
            whole = whole.times_x()
        return _times(factor, Call("integral", (variable,), whole.integral(start)))
    if start <= 0 and (power <= -1 or (start < 0 and power % 1)):
        raise InputError(f"The integral of {variable}^{power:g} cannot start at {start:g}. Start it above 0.")
    if power == -1:
        return _times(factor, Call("log", (Call("/", (variable, start)),)))
    rise = Call("-", (Call("**", (variable, power + 1)), start ** (power + 1)))
    return _times(_times(1 / (power + 1), factor), rise)


def _summands(node: Node, variable: str) -> list[_Summand]:
    if variable not in walk(node):
        return [_Summand(node)]
    if not isinstance(node, Call):
        return [_Summand(power=1.0)]
    first, *others = (_summands(operand, variable) for operand in node.operands)
    if node.table:
        return [_Summand(tables=(_of_line(node.table, first),))]
    match node.name, node.operands[-1]:
        case "+", _:
            return first + others[0]
        case "-", _:
            return first + _product([_Summand(-1.0)], others[0])
        case "neg", _:
            return _product([_Summand(-1.0)], first)
        case "*", _:
            return _product(first, others[0])
        case "/", _:
            return _product(first, _power(others[0], -1.0))
        case "sqrt", _:
            return _power(first, 0.5)
        case "**", float() as exponent:
            return _power(first, exponent)
    raise _NoClosedFormError


def _of_line(table: Piecewise, argument: list[_Summand]) -> Piecewise:
    """table(a x + b) for numbers a > 0 and b, as where a data sheet is in other units."""
    line = {0.0: 0.0, 1.0: 0.0}
    for factor, power, tables in argument:
        if tables or power not in line or not isinstance(factor, float):
            raise _NoClosedFormError
        line[power] += factor
    if not line[1] > 0:
        raise _NoClosedFormError
    at, values = table.points
    return Piecewise.through((at - line[0]) / line[1], values)


def _product(left: list[_Summand], right: list[_Summand]) -> list[_Summand]:
    tables = sum(max(len(summand.tables) for summand in side) for side in (left, right))
    if len(left) * len(right) > _MOST_SUMMANDS or tables > _HIGHEST_POWER:
        raise _NoClosedFormError
    return [
        _Summand(_times(one.factor, other.factor), one.power + other.power, one.tables + other.tables)
        for one, other in product(left, right)
    ]


def _power(base: list[_Summand], exponent: float) -> list[_Summand]:
    if len(base) == 1 and not base[0].tables:
        factor = base[0].factor
        raised = factor**exponent if isinstance(factor, float) and factor > 0 else None
        return [_Summand(raised or Call("**", (factor, exponent)), base[0].power * exponent)]
    if exponent not in range(1, _HIGHEST_POWER + 1):
        raise _NoClosedFormError
    return reduce(_product, [base] * int(exponent))


def _times(left: Node, right: Node) -> Node:
    if isinstance(left, float) and isinstance(right, float):
        return left * right
    return right if left == 1.0 else left if right == 1.0 else Call("*", (left, right))
