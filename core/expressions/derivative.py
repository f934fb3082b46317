"""Symbolic differentiation of a syntax tree."""

from core.expressions.nodes import FUNCTIONS, Call, Node
from core.expressions.parser import parse

_OPERATOR_PARTIALS = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1/b", "-a/b**2"),
    "**": ("b*a**(b-1)", "a**b*log(a)"),
    "neg": ("-1",),
}


def differentiate(node: Node, variable: str) -> Node:
    """The chain rule, with factors of 0 and 1 left out."""
    if not isinstance(node, Call):
        return float(node == variable)
    if node.table:
        slope = Call(f"{node.name}'", node.operands, node.table.derivative)
        return _simplified("*", slope, differentiate(node.operands[0], variable))
    if node.name == "**" and node.operands[1] == 0.0:
        return 0.0
    partials = _OPERATOR_PARTIALS.get(node.name) or FUNCTIONS[node.name].partials
    arguments = dict(zip("abc", node.operands, strict=False))
    total: Node = 0.0
    for partial, operand in zip(partials, node.operands, strict=True):
        inner = differentiate(operand, variable)
        if inner != 0.0:
            total = _simplified("+", total, _simplified("*", _substitute(parse(partial), arguments), inner))
    return total


def _substitute(node: Node, arguments: dict[str, Node]) -> Node:
    if isinstance(node, Call):
        return _simplified(node.name, *(_substitute(operand, arguments) for operand in node.operands))
    return arguments[node] if isinstance(node, str) else node


def _simplified(name: str, *operands: Node) -> Node:
    match (name, *operands):
        case ("*", 0.0, _) | ("*", _, 0.0):
            return 0.0
        case ("+", 0.0, _) | ("*", 1.0, _):
            return operands[1]
        case ("+", _, 0.0) | ("*", _, 1.0):
            return operands[0]
        case ("-", float() as left, float() as right):
            return left - right
    return Call(name, operands)
