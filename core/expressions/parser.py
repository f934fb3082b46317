"""Text to syntax tree, through a whitelist of Python's AST."""

import ast
import math
import warnings
from collections.abc import Collection
from functools import lru_cache

from core import limits
from core.errors import InputError, suggest
from core.expressions.nodes import FUNCTIONS, USAGE, Call, Node, walk

RESERVED_NAMES = frozenset({"t", "pi", *FUNCTIONS})
_OPERATORS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_BUILT_IN = frozenset({"integral", "neg", *FUNCTIONS, *_OPERATORS.values()})
_TOO_DEEP = f"The expression nests more than {limits.EXPRESSION_DEPTH} levels deep. Simplify it."


@lru_cache(maxsize=256)  # a job reads each of its inputs several times
def parse(text: str) -> Node:
    """Any other function of one argument is taken for a table, which only its model knows."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"The expression has {len(text)} characters; the limit is {limits.EXPRESSION_LENGTH}. "
            "Shorten it, or give an input as a table."
        )
    if "#" in text:
        raise InputError("An expression cannot hold a comment. Remove the '#' and what follows it.")
    # Rewritten before parsing, because Python's own ^ binds more loosely than +.
    source = " ".join(text.replace("^", "**").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", "invalid character")
        raise InputError(
            f"Cannot read the expression {text[:80]!r}: {reason}. Write it like '2*sin(pi*t) + t^2'."
        ) from None
    return _convert(tree.body, 1)


def table_calls(node: Node) -> list[Call]:
    return [call for call in walk(node) if isinstance(call, Call) and call.name not in _BUILT_IN]


def require_known(text: str, tables: Collection[str], names: Collection[str] | None = None) -> None:
    """That it calls no other tables, and has no other variables, than these."""
    for call in table_calls(node := parse(text)):
        if call.name not in tables:
            raise _unknown_function(call.name, tables)
    if names is not None:
        for name in sorted({name for name in walk(node) if isinstance(name, str)}.difference(names)):
            cure = "Write exp(x) for powers of e." if name == "e" else suggest(name, names)
            cure = f"It is a table; write {name}(x)." if name in tables else cure
            raise InputError(f"Unknown name {name[:40]!r} in {text[:80]!r}. {cure}")


def _unknown_function(name: str, tables: Collection[str] = ()) -> InputError:
    return InputError(f"Unknown function {name[:40]!r}. {suggest(name, [*tables, *FUNCTIONS])}")


def _convert(node: ast.expr, depth: int) -> Node:
    if depth > limits.EXPRESSION_DEPTH:
        raise InputError(_TOO_DEEP)
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1.7e308:
                raise InputError("A number in the expression is too large. Keep it below 1e308.")
            return float(value)
        case ast.Name(id=name):
            return math.pi if name == "pi" else name
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _convert(operand, depth + 1)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            inner = _convert(operand, depth + 1)
            return -inner if isinstance(inner, float) else Call("neg", (inner,))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Call(_OPERATORS[type(op)], (_convert(left, depth + 1), _convert(right, depth + 1)))
        case ast.Call(func=ast.Name(id=name), args=[ast.Constant(value=str())]) if name not in FUNCTIONS:
            raise _unknown_function(name)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            _check_call(name, len(arguments))
            return Call(name, tuple(_convert(argument, depth + 1) for argument in arguments))
        case ast.Tuple():
            raise InputError(
                "The expression has a comma. Write decimals with a point, and each input by itself."
            )
    raise InputError(
        f"The expression holds a Python {type(node).__name__} construct, which is not allowed. "
        f"Use numbers, names, + - * / ^ and the functions {', '.join(FUNCTIONS)}."
    )


def _check_call(name: str, count: int) -> None:
    if name not in FUNCTIONS and name != "integral":
        if count != 1 or name in _BUILT_IN:
            raise _unknown_function(name)
        return
    expected = len(FUNCTIONS[name].partials) if name in FUNCTIONS else 3
    if count != expected:
        usage = USAGE.get(name, f"{name}({', '.join('abc'[:expected])})")
        raise InputError(f"{name} takes {expected} argument(s), not {count}. Write {usage}.")
